"""The GPU worker, its CUDA graphs and their self-check."""
