"""How one request is decoded. Plain Python: it imports neither vLLM nor torch."""
