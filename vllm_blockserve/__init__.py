"""Serve LLaDA and Dream in unmodified vLLM. vLLM loads this package itself; there is nothing to import."""
