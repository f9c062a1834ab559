"""All the state of requests, and the choice of the rows in each pass."""
