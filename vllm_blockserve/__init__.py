"""Serve diffusion language models in unmodified vLLM. vLLM loads this package itself; there is nothing to import."""
