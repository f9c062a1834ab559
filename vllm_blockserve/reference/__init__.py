"""Every model family in plain PyTorch, for `blockserve check` and the benchmark's baselines.

It reads the checkpoint by itself and imports nothing from `models` or `decoding`, so that an error
there is not repeated here.
"""
