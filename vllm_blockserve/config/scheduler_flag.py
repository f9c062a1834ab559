"""`--scheduler blockserve`. It is added under any version of vLLM, to say when that is the wrong one."""

import argparse
from typing import Any

SCHEDULER_CLASS = "vllm_blockserve.scheduler.scheduler.BlockScheduler"
RELEASED_SCHEDULER_CLASS = "vllm_blockserve.scheduler.adapter.BlockScheduler"


def add_scheduler_flag(problem: str | None) -> None:
    from vllm.engine.arg_utils import EngineArgs

    class SelectScheduler(argparse.Action):
        def __call__(self, parser: argparse.ArgumentParser, namespace: Any, *_: Any) -> None:  # type: ignore[override]
            if problem:
                parser.error(problem)
            namespace.scheduler_cls = namespace.scheduler_cls or SCHEDULER_CLASS

    stock = EngineArgs.add_cli_args

    def add_cli_args(parser: Any) -> Any:
        parser = stock(parser)
        parser.add_argument(
            "--scheduler",
            action=SelectScheduler,
            type=str.lower,
            choices=["blockserve"],
            default=argparse.SUPPRESS,
            help="Block-grained batching. Diffusion language models always get it; for another model it is an error.",
        )
        return parser

    EngineArgs.add_cli_args = staticmethod(add_cli_args)
