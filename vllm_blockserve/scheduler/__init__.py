"""The scheduler, which owns every request's state and chooses the batch of each forward pass."""
