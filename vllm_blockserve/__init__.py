"""A vLLM plugin that serves diffusion language models.

vLLM loads the plugin through its entry point in `plugin.py`, so users have nothing to import.
"""
