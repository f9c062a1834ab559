"""The flag `--scheduler blockserve`, which is short for `--scheduler-cls` with BlockServe's."""

import argparse
from typing import Any

from vllm_blockserve.patches import replace

SCHEDULER_CLASS = "vllm_blockserve.scheduler.scheduler.BlockScheduler"
# The same class under its path in version 0.1, which `--scheduler-cls` still takes.
LEGACY_SCHEDULER_CLASS = "vllm_blockserve.scheduler.adapter.BlockScheduler"


def add_scheduler_flag(version_problem: str | None) -> None:
    """Add the flag to vLLM's commands. Under an unsupported vLLM, using it reports that."""
    from vllm.engine.arg_utils import EngineArgs

    class SelectScheduler(argparse.Action):
        def __call__(
            self,
            parser: argparse.ArgumentParser,
            namespace: argparse.Namespace,
            values: Any,
            option_string: str | None = None,
        ) -> None:
            if version_problem:
                parser.error(version_problem)
            # Another --scheduler-cls is left in place, for engine_args.py to reject.
            namespace.scheduler_cls = namespace.scheduler_cls or SCHEDULER_CLASS

    original = EngineArgs.add_cli_args

    def add_cli_args(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
        parser = original(parser)
        parser.add_argument(
            "--scheduler",
            action=SelectScheduler,
            type=str.lower,
            choices=["blockserve"],
            default=argparse.SUPPRESS,
            help="Use BlockServe's block-grained continuous batching. Diffusion language models "
            "always do; for any other model this flag is an error.",
        )
        return parser

    replace("vllm.engine.arg_utils:EngineArgs.add_cli_args", staticmethod(add_cli_args))
