"""The worker: it runs one forward pass over the sequences that the scheduler sends.

It holds the KV cache and each request's sampling settings. All other state of a request is the
scheduler's. `runner.py` is the place to start reading.
"""
