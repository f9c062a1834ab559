"""Run the `speed` experiment on a toy with LLaDA-8B's width and four layers.

    python scripts/true_width.py --requests 6

The arguments go to `blockserve bench`. Two CPU optimizations are turned off, because they gain
far more on four layers than on the real model's 32.
"""

import sys

from vllm_blockserve.cli.main import main
from vllm_blockserve.tools import local_env


def disable_optimizations_for_few_layers() -> None:
    # These import vLLM, which must come after `local_env.prepare`.
    from vllm_blockserve.worker.cpu import matmul
    from vllm_blockserve.worker.cpu.last_layer import SkippingLlama

    # Keep no float32 copies of the weights. Those of 32 layers would not fit in memory.
    matmul.MAX_COPIES_MEMORY_SHARE = 0
    # Compute the whole last layer. It is a quarter of this model, and 3% of the real one.
    del SkippingLlama._init_model


# The benchmark measures in a spawned process, which imports this file but does not call `main`.
local_env.prepare(offline=True)
disable_optimizations_for_few_layers()

if __name__ == "__main__":
    main(["bench", "toy-llada:wide", "--quick", "--experiments", "speed", *sys.argv[1:]])
