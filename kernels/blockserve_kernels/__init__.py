"""Triton kernels for block diffusion, and the PyTorch twins that specify them."""
