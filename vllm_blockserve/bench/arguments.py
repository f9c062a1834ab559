"""The flags of `blockserve bench`. `blockserve --help` imports this, so it must import quickly."""

import argparse
from pathlib import Path

from vllm_blockserve.bench.experiments import DEFAULT_EXPERIMENTS, EXPERIMENTS, INFILL_EXPERIMENTS
from vllm_blockserve.bench.systems import SYSTEMS

WORKLOADS = ("long-prompt", "short-prompt", "short-answer", "mixed")
TASKS = ("gsm8k", "humaneval", "mbpp", "math", "truthfulqa")
DTYPES = ("bfloat16", "float16", "float32")

DEFAULT_MAX_TOKENS = 256
BUILT_IN_MAX_TOKENS = 160
BUILT_IN_NUM_REQUESTS = 32
QUICK_NUM_REQUESTS = 16
QUICK_LENGTH_SCALE = 0.4


def positive_int(text: str) -> int:
    value = int(text)
    if value < 1:
        raise argparse.ArgumentTypeError(f"{text} is below 1")
    return value


def add_to(parser: argparse.ArgumentParser) -> None:
    _add_run_flags(parser)
    _add_workload_flags(parser)
    _add_output_flags(parser)


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to measure")
    experiments = "; ".join(f"{name} ({each.description})" for name, each in EXPERIMENTS.items())
    group.add_argument(
        "--experiments",
        nargs="+",
        type=str.lower,
        choices=list(EXPERIMENTS),
        default=list(DEFAULT_EXPERIMENTS),
        metavar="NAME",
        help=f"any of: {experiments}. Default: all but {' and '.join(INFILL_EXPERIMENTS)}, "
        "which need passages of text in --prompts",
    )
    systems = "; ".join(f"{name} ({each.description})" for name, each in SYSTEMS.items())
    group.add_argument(
        "--systems",
        nargs="+",
        type=str.lower,
        choices=list(SYSTEMS),
        default=list(SYSTEMS),
        metavar="NAME",
        help=f"run only these, of: {systems}",
    )
    group.add_argument(
        "--quick",
        action="store_true",
        help=f"a small run: {QUICK_NUM_REQUESTS} requests, built-in workloads at "
        f"{QUICK_LENGTH_SCALE} times their lengths, eager mode, and by default the tiny toys",
    )
    group.add_argument(
        "--batch-sizes",
        nargs="+",
        type=positive_int,
        metavar="N",
        help="batch sizes to use in place of each experiment's own",
    )
    group.add_argument(
        "--repeats",
        type=positive_int,
        default=1,
        metavar="N",
        help="go through all the runs this many times, and report medians (default: 1)",
    )
    group.add_argument(
        "--seed",
        type=int,
        default=0,
        help="random seed for built-in workloads, arrival times and holes (default: 0)",
    )
    group.add_argument(
        "--dtype",
        choices=DTYPES,
        default="bfloat16",
        help=f"the engine's dtype; {' and '.join(INFILL_EXPERIMENTS)} choose their own "
        "(default: bfloat16)",
    )
    group.add_argument(
        "--baseline-dtype",
        choices=DTYPES,
        help="the baselines' dtype (default: --dtype, or float32 on a CPU where PyTorch only "
        "emulates that dtype)",
    )


def _add_workload_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "workloads",
        "Without --workloads, --prompts or --tasks, each experiment picks built-in workloads.",
    )
    group.add_argument(
        "--workloads",
        nargs="+",
        type=str.lower,
        choices=WORKLOADS,
        default=[],
        help="built-in workloads, in the toy models' language",
    )
    group.add_argument(
        "--prompts",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="files of your own prompts: JSON Lines, CSV or text",
    )
    group.add_argument(
        "--tasks",
        nargs="+",
        type=str.lower,
        choices=TASKS,
        default=[],
        help="the paper's tasks, prompted and scored by lm-evaluation-harness",
    )
    group.add_argument(
        "--requests",
        type=positive_int,
        metavar="N",
        help=f"requests to take from each workload (default: {BUILT_IN_NUM_REQUESTS} from a "
        "built-in one, and all from any other)",
    )
    group.add_argument(
        "--max-tokens",
        type=positive_int,
        metavar="N",
        help=f"the most output tokens for a request (default: {BUILT_IN_MAX_TOKENS} in a "
        f"built-in workload, and {DEFAULT_MAX_TOKENS} in any other)",
    )
    group.add_argument(
        "--no-chat-template",
        action="store_true",
        help="send prompts without the chat template, as a base model needs",
    )
    group.add_argument(
        "--encoding",
        help="the prompt files' encoding, if it is not UTF-8, UTF-16 or UTF-32",
    )
    group.add_argument(
        "--list-prompts",
        action="store_true",
        help="print the requests that were read from the prompt files, and exit",
    )
    group.add_argument(
        "--datasets",
        type=Path,
        metavar="FOLDER",
        help="read the tasks' datasets from this folder instead of downloading them",
    )
    group.add_argument(
        "--allow-code-execution",
        action="store_true",
        help="run generated code on this machine with no sandbox, as humaneval and mbpp need",
    )
    group.add_argument(
        "--judge-url",
        metavar="URL",
        help="an OpenAI-compatible endpoint that judges truthfulqa; put its key in OPENAI_API_KEY",
    )
    group.add_argument("--judge-model", metavar="NAME", help="the model to ask at --judge-url")


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where to write the results file, the report and the plots (default: results)",
    )
    group.add_argument(
        "--report",
        type=Path,
        metavar="JSON",
        help="write the report and plots of an existing results file beside it, and exit",
    )


def check(args: argparse.Namespace) -> None:
    """Reject flags that don't make sense together."""
    if bool(args.judge_url) != bool(args.judge_model):
        raise ValueError("--judge-url and --judge-model go together")
    if args.judge_url and "truthfulqa" not in args.tasks:
        raise ValueError("--judge-url needs --tasks truthfulqa")
    if (args.datasets or args.allow_code_execution) and not args.tasks:
        raise ValueError("--datasets and --allow-code-execution need --tasks")
    if (args.encoding or args.list_prompts) and not args.prompts:
        raise ValueError("--encoding and --list-prompts need --prompts")

    has_infill = any(name in INFILL_EXPERIMENTS for name in args.experiments)
    if has_infill and (not args.prompts or args.tasks or args.workloads):
        raise ValueError(
            f"{' and '.join(INFILL_EXPERIMENTS)} cut holes in passages of text; give those in "
            "--prompts, without --tasks or --workloads"
        )
