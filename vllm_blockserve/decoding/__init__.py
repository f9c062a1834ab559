"""What a request means. Plain Python: no vLLM and no torch."""
