"""`blockserve bench` on the true width with four layers, without two gains that the whole 8B model would not have.

python scripts/true_width.py --requests 6
"""

import sys

from vllm_blockserve.cli import main
from vllm_blockserve.tools import local_env


def give_up_the_gains_of_few_layers() -> None:
    from vllm_blockserve.worker.cpu import matmul
    from vllm_blockserve.worker.cpu.last_layer import SkippingLlama

    matmul.COPIES_SHARE = 0  # Float32 copies of 32 layers would not fit.
    del (
        SkippingLlama._init_model
    )  # The last layer is a quarter of this model, and 3% of the true one.


# At import, since the benchmark measures in a process that it spawns.
local_env.prepare(offline=True)
give_up_the_gains_of_few_layers()

if __name__ == "__main__":
    main.main(["bench", "toy-llada:wide", "--quick", "--experiments", "speed", *sys.argv[1:]])
