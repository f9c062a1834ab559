"""The `blockserve` command."""

import argparse
import importlib.util
import json
import sys
from typing import Any

from vllm_blockserve.bench import arguments
from vllm_blockserve.tools import checkpoints, local_env

FILL_MODEL = "answerdotai/ModernBERT-base"
MODEL_HELP = "a folder, a Hugging Face name, toy-llada or toy-dream; a toy may add :tiny, :mid, :wide or :full, and then -int8"


def json_object(text: str) -> dict[str, Any]:
    if not isinstance(value := json.loads(text), dict):
        raise ValueError(text)
    return value


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="blockserve", description="Tools for diffusion language models on vLLM."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="watch requests of different lengths being answered together, and one denoise"
    )
    fill = commands.add_parser(
        "fill", help="watch a real pretrained model fill the holes in sentences"
    )
    check = commands.add_parser(
        "check", help="check a model on this machine, and print a report for a bug"
    )
    bench = commands.add_parser("bench", help="measure against Fast-dLLM and the BlockServe paper")
    commands.add_parser(
        "eval",
        add_help=False,
        help="lm-evaluation-harness on this engine; takes lm_eval's arguments",
    )
    commands.add_parser(
        "support", help="list every route, parameter and flag of vLLM, and whether it works"
    )
    demo.add_argument("model", nargs="?", default="toy-llada", help=MODEL_HELP)
    fill.add_argument(
        "texts", nargs="*", metavar="text", help="with a lone _ for each token to fill"
    )
    fill.add_argument("--model", default=FILL_MODEL, help=f"{MODEL_HELP} (default: {FILL_MODEL})")
    check.add_argument("model", help=MODEL_HELP)
    bench.add_argument(
        "models", nargs="*", metavar="model", help=f"{MODEL_HELP} (default: both toys)"
    )
    for command in (demo, fill, check, bench):
        command.add_argument(
            "--engine-args",
            type=json_object,
            default={},
            metavar="JSON",
            help="arguments for vLLM's LLM(...)",
        )
    arguments.add_to(bench)
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = build_parser()
    args, rest = parser.parse_known_args(argv)
    if args.command == "eval":
        args.rest = rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.command in ("eval", "support"):
        local_env.prepare(offline=False)
    elif args.command == "bench":
        downloads = args.tasks and not args.datasets
        local_env.prepare(offline=all(map(checkpoints.is_local, args.models)) and not downloads)
    else:
        local_env.prepare(offline=checkpoints.is_local(args.model))
    try:
        sys.exit(_run(args))
    except (ValueError, OSError) as error:
        sys.exit(f"blockserve {args.command}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _run(args: argparse.Namespace) -> int:
    # Imported here, because vLLM reads the environment on import, and because --help should be quick.
    if args.command == "support":
        from vllm_blockserve.config.support import as_markdown

        print(as_markdown())
        return 0
    if args.command == "eval":
        if importlib.util.find_spec("lm_eval") is None:
            raise ValueError(
                "this needs lm-evaluation-harness; install this package's [eval] extra"
            )
        from vllm_blockserve.cli.evaluation import evaluate

        return evaluate(args.rest)
    if args.command == "demo":
        from vllm_blockserve.cli.demo import demo

        return demo(args.model, args.engine_args)
    if args.command == "fill":
        from vllm_blockserve.cli.fill import fill

        return fill(args.model, args.texts, args.engine_args)
    if args.command == "check":
        from vllm_blockserve.cli.check.command import check

        return check(args.model, args.engine_args)
    from vllm_blockserve.bench.command import bench

    return bench(args)
