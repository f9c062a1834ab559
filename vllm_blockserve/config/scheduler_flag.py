"""The flag `--scheduler blockserve`, which is short for `--scheduler-cls` with BlockServe's."""

import argparse
from typing import TYPE_CHECKING, Any

from vllm_blockserve.config import options_help
from vllm_blockserve.decoding.options import CONFIG_KEY
from vllm_blockserve.patches import replace

if TYPE_CHECKING:
    from vllm.engine.arg_utils import EngineArgs

SCHEDULER_CLASS = "vllm_blockserve.scheduler.scheduler.BlockScheduler"
# The same class under its path in version 0.1, which `--scheduler-cls` still takes.
LEGACY_SCHEDULER_CLASS = "vllm_blockserve.scheduler.adapter.BlockScheduler"


def opt_in_flag(engine_args: "EngineArgs") -> str | None:
    """The flag with which the user asked for BlockServe, if any."""
    # An unsupported vLLM may lack these fields, and must still serve its own models.
    if getattr(engine_args, "scheduler_cls", None) in (SCHEDULER_CLASS, LEGACY_SCHEDULER_CLASS):
        return "--scheduler blockserve"
    additional_config = getattr(engine_args, "additional_config", None)
    if isinstance(additional_config, dict) and CONFIG_KEY in additional_config:
        return f"{CONFIG_KEY!r} in --additional-config"
    return None


def install() -> None:
    """Add the flag, and the help on BlockServe's options, to vLLM's commands."""
    from vllm.engine.arg_utils import EngineArgs

    class SelectScheduler(argparse.Action):
        def __call__(
            self,
            parser: argparse.ArgumentParser,
            namespace: argparse.Namespace,
            values: Any,
            option_string: str | None = None,
        ) -> None:
            # Another --scheduler-cls is left in place, for engine_args.py to reject.
            namespace.scheduler_cls = namespace.scheduler_cls or SCHEDULER_CLASS

    original = EngineArgs.add_cli_args

    def add_cli_args(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
        parser = original(parser)
        options_help.warn_about_replaced_options(parser)
        options_help.add_help_group(parser).add_argument(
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
