"""Python runs this in every process of a test run, since the Makefile puts it on PYTHONPATH."""

import gc

# The tests start hundreds of processes that import vLLM, and at the default threshold the garbage
# collector takes a quarter of that time.
gc.set_threshold(100_000)
