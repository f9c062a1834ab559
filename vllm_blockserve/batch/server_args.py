"""Turns a job's `--engine-args` into the parsed flags of `vllm serve`."""

import argparse
import dataclasses
import json
from typing import Any, NoReturn

from vllm import AsyncEngineArgs
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve import compat
from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.decoding.options import CONFIG_KEY
from vllm_blockserve.decoding.values import normalize_name
from vllm_blockserve.tools import checkpoints
from vllm_blockserve.tools.engine import reject_unknown_args

# These make the server turn requests away, to be sent again later.
QUEUE_LIMITS = ("max_num_queued_reqs", "max_num_queued_tokens")
# Nobody waits for a job's replies. Aging would only preempt requests and undo their sorting.
MAX_WAIT_SECONDS = 86400


class _Parser(FlexibleArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"--engine-args: {message}")


def parse_server_args(model: str, engine_args: dict[str, Any]) -> argparse.Namespace:
    """Beside the engine's arguments, this takes those that shape a reply, as `run-batch` does."""
    cli_args = compat.server_cli_args()
    fields = dataclasses.fields(AsyncEngineArgs) + dataclasses.fields(cli_args.BaseFrontendArgs)
    parser = cli_args.make_arg_parser(_Parser())
    actions = {action.dest: action for action in parser._actions}
    known_names = ({field.name for field in fields} & actions.keys()) - {"model"}
    reject_unknown_args(engine_args, known_names)
    for name in QUEUE_LIMITS:
        if engine_args.get(name) is not None:
            raise ValueError(f"{name} would fail requests that need only wait; use --window")

    flags = []
    for name, value in engine_args.items():
        flags += _as_flags(actions[name], value)
    args = parser.parse_args(flags)
    args.model = checkpoints.resolve(model)
    args.served_model_name = args.served_model_name or [model]
    args.scheduler_cls = args.scheduler_cls or SCHEDULER_CLASS
    args.api_key = [""]  # No key. With None, the server would ask the job for VLLM_API_KEY.
    args.additional_config = _without_aging(args.additional_config)
    try:
        cli_args.validate_parsed_serve_args(args)
    except TypeError as error:
        parser.error(str(error))
    return args


def _as_flags(action: argparse.Action, value: Any) -> list[str]:
    flag = "--" + action.dest.replace("_", "-")
    if value is None:
        return []
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"--engine-args: {action.dest}={value!r:.80} is not true or false")
        if value:
            return [flag]
        negation = flag.replace("--", "--no-", 1)
        return [negation] if negation in action.option_strings else []

    takes_several = action.nargs in ("+", "*") and isinstance(value, list)
    values = value if takes_several else [value]
    return [flag, *(each if isinstance(each, str) else json.dumps(each) for each in values)]


def _without_aging(additional_config: Any) -> Any:
    """A config of the wrong shape is left for the engine to reject."""
    if not isinstance(additional_config, dict):
        return additional_config
    options = additional_config.get(CONFIG_KEY, {})
    if not isinstance(options, dict) or "max_wait" in map(normalize_name, options):
        return additional_config
    return additional_config | {CONFIG_KEY: options | {"max_wait": MAX_WAIT_SECONDS}}
