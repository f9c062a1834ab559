"""The flags of `blockserve bench`."""

import argparse
from pathlib import Path

EXPERIMENTS = (
    "speed",
    "rq1",
    "rq2",
    "rq3",
    "rq4",
    "rq5",
    "timeline",
    "host",
    "scaling",
    "online",
    "drafts",
    "estimate",
)
# These need passages of real text in --prompts, so they run only when named.
INFILL_EXPERIMENTS = ("infill", "transformers")
SYSTEMS = (
    "vanilla",
    "static",
    "paper",
    "authors",
    "transformers",
    "fixed",
    "budget",
    "cycle",
    "step",
)
WORKLOADS = ("long-prompt", "short-prompt", "short-answer", "mixed")
TASKS = ("gsm8k", "humaneval", "mbpp", "math", "truthfulqa")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is below 1")
    return int(text)


def add_to(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--experiments",
        nargs="+",
        type=str.lower,
        choices=EXPERIMENTS + INFILL_EXPERIMENTS,
        default=list(EXPERIMENTS),
        help=f"default: all but {' and '.join(INFILL_EXPERIMENTS)}",
    )
    add(
        "--systems",
        nargs="+",
        type=str.lower,
        choices=SYSTEMS,
        default=list(SYSTEMS),
        help="run only these",
    )
    add(
        "--quick",
        action="store_true",
        help="16 requests of 0.4 times the lengths, eager, and by default the tiny toys",
    )
    add(
        "--requests",
        type=positive,
        help="requests from each workload (default: 32 of a built-in one, else all)",
    )
    add(
        "--max-tokens",
        type=positive,
        help="the generation limit (default: 160 on built-in workloads, else 256)",
    )
    add("--batch-sizes", nargs="+", type=positive, help="in place of each experiment's own")
    add(
        "--repeats",
        type=positive,
        default=1,
        help="go through all runs this many times, and report medians",
    )
    add("--seed", type=int, default=0, help="for workloads and arrivals")
    add("--dtype", choices=["bfloat16", "float16", "float32"], default="bfloat16")
    add(
        "--baseline-dtype",
        choices=["bfloat16", "float16", "float32"],
        help="default: --dtype, or float32 on a CPU where PyTorch only emulates that type",
    )
    add(
        "--out",
        type=Path,
        default=Path("results"),
        help="the folder for results and report (default: results)",
    )
    add(
        "--report",
        type=Path,
        metavar="JSON",
        help="measure nothing; draw the report of stored results beside them",
    )

    add = parser.add_argument_group(
        "requests", "With none of these, each experiment picks its own."
    ).add_argument
    add(
        "--workloads",
        nargs="+",
        type=str.lower,
        choices=WORKLOADS,
        default=[],
        help="built-in, in the toy's language",
    )
    add(
        "--prompts",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="your own: JSON Lines, CSV or text",
    )
    add("--encoding", help="of the prompt files, if it is not UTF-8, -16 or -32")
    add(
        "--list-prompts",
        action="store_true",
        help="measure nothing; print the prompt files as they were read",
    )
    add(
        "--no-chat-template",
        action="store_true",
        help="send prompts as they are, as a base model needs",
    )
    add(
        "--tasks",
        nargs="+",
        type=str.lower,
        choices=TASKS,
        default=[],
        help="through lm-evaluation-harness",
    )
    add(
        "--datasets",
        type=Path,
        metavar="FOLDER",
        help="local copies of the tasks' data, in place of downloads",
    )
    add(
        "--allow-code-execution",
        action="store_true",
        help="run generated code here, for humaneval and mbpp",
    )
    add(
        "--judge-url",
        help="an OpenAI-compatible endpoint that judges truthfulqa; its key is in OPENAI_API_KEY",
    )
    add("--judge-model", help="the model to ask there")
