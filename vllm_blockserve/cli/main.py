"""The `blockserve` command: its arguments, and the dispatch to each subcommand."""

import argparse
import importlib.util
import json
import signal
import sys
from typing import Any

from vllm_blockserve.batch import arguments as batch_arguments
from vllm_blockserve.bench import arguments as bench_arguments
from vllm_blockserve.bench.tune import arguments as tune_arguments
from vllm_blockserve.tools import checkpoints, local_env

DEFAULT_DEMO_MODEL = "toy-llada"
DEFAULT_FILL_MODEL = "answerdotai/ModernBERT-base"
MODEL_HELP = (
    "a folder, a Hugging Face name, or one of the packaged toy models toy-llada and toy-dream; "
    "a toy may be followed by a shape (:tiny, :mid, :wide or :full), and that by -int8"
)
INTERRUPTED_EXIT_STATUS = 128 + signal.SIGINT


def json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except json.JSONDecodeError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(
            f'{text!r:.80} is not a JSON object, such as \'{{"dtype": "float32"}}\''
        )
    return value


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="blockserve",
        description="Tools for diffusion language models on vLLM. To serve one, use `vllm serve`.",
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def add_engine_command(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument(
            "--engine-args",
            type=json_object,
            default={},
            metavar="JSON",
            help="keyword arguments for vLLM's LLM(...), as a JSON object",
        )
        return command

    demo = add_engine_command(
        "demo", "watch several requests being batched, and one being denoised step by step"
    )
    demo.add_argument(
        "model",
        nargs="?",
        default=DEFAULT_DEMO_MODEL,
        help=f"{MODEL_HELP} (default: {DEFAULT_DEMO_MODEL})",
    )

    fill = add_engine_command("fill", "watch a pretrained model fill the holes in sentences")
    fill.add_argument(
        "texts",
        nargs="*",
        metavar="text",
        help="a sentence with a lone _ for each token to fill (default: some examples)",
    )
    fill.add_argument(
        "--model", default=DEFAULT_FILL_MODEL, help=f"{MODEL_HELP} (default: {DEFAULT_FILL_MODEL})"
    )

    check = add_engine_command(
        "check", "compare the engine with a reference model on this machine, and print a report"
    )
    check.add_argument("model", help=MODEL_HELP)

    batch = add_engine_command(
        "batch", "run a file of requests in OpenAI's batch format, and resume it if interrupted"
    )
    batch.add_argument("model", help=MODEL_HELP)
    batch_arguments.add_to(batch)

    bench = add_engine_command(
        "bench", "measure the engine against baselines, such as Fast-dLLM and the BlockServe paper"
    )
    bench.add_argument(
        "models", nargs="*", metavar="model", help=f"{MODEL_HELP} (default: both toys)"
    )
    bench_arguments.add_to(bench)

    tune = add_engine_command(
        "tune", "find the fastest decoding options that keep the quality on your own prompts"
    )
    tune.add_argument("model", help=MODEL_HELP)
    tune_arguments.add_to(tune)

    commands.add_parser(
        "eval",
        add_help=False,  # lm_eval answers --help.
        help="run lm-evaluation-harness on this engine; takes the arguments of lm_eval",
    )
    commands.add_parser(
        "support", help="list vLLM's routes, parameters and flags, and whether each is supported"
    )
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = build_parser()
    args, unknown_args = parser.parse_known_args(argv)
    if args.command == "eval":
        args.lm_eval_args = unknown_args
    elif unknown_args:
        parser.error(f"unrecognized arguments: {' '.join(unknown_args)}")

    # A job runs a user's own requests, and some warnings are about those.
    local_env.prepare(offline=_can_run_offline(args), show_warnings=args.command == "batch")
    try:
        sys.exit(_run(args))
    except (ValueError, OSError) as error:
        sys.exit(f"blockserve {args.command}: {error}")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED_EXIT_STATUS)


def _can_run_offline(args: argparse.Namespace) -> bool:
    """Whether the arguments show that no model or dataset has to be downloaded."""
    if args.command in ("eval", "support"):
        return False
    if not checkpoints.are_engine_args_local(args.engine_args):
        return False
    if args.command == "bench":
        downloads_datasets = args.tasks and not args.datasets
        return all(map(checkpoints.is_local, args.models)) and not downloads_datasets
    return checkpoints.is_local(args.model)


def _run(args: argparse.Namespace) -> int:
    """Run the subcommand, and return its exit status."""
    # The imports are late because vLLM reads the environment on import, and takes seconds to load.
    if args.command == "demo":
        from vllm_blockserve.cli.demo import demo

        return demo(args.model, args.engine_args)

    if args.command == "fill":
        from vllm_blockserve.cli.fill import fill

        return fill(args.model, args.texts, args.engine_args)

    if args.command == "check":
        from vllm_blockserve.cli.check.command import check

        return check(args.model, args.engine_args)

    if args.command == "batch":
        from vllm_blockserve.batch.command import batch

        return batch(args)

    if args.command == "bench":
        from vllm_blockserve.bench.command import bench

        return bench(args)

    if args.command == "tune":
        from vllm_blockserve.bench.tune.command import tune

        return tune(args)

    if args.command == "eval":
        if importlib.util.find_spec("lm_eval") is None:
            raise ValueError(
                "this needs lm-evaluation-harness; install this package's [eval] extra"
            )
        from vllm_blockserve.cli.evaluation import evaluate

        return evaluate(args.lm_eval_args)

    assert args.command == "support"
    from vllm_blockserve.config.support import as_markdown

    print(as_markdown())
    return 0
