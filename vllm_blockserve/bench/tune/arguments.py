"""The flags of `blockserve tune`. `blockserve --help` imports this, so it must import quickly."""

import argparse
import re
from pathlib import Path

from vllm_blockserve.bench.arguments import DEFAULT_MAX_TOKENS, positive_int

DEFAULT_THRESHOLDS = (0.5, 0.7, 0.9, 0.95)
DEFAULT_REFRESH_INTERVALS = (1, 4)
DEFAULT_MAX_LOSS = "2"
DEFAULT_REPEATS = 2
MAX_REPEATS = 100


def percentage_points(text: str) -> float:
    """Read "2" or "2%" as the share 0.02."""
    points = float(text.strip().removesuffix("%"))
    if not 0 <= points < 100:
        raise argparse.ArgumentTypeError(f"{text} is not at least 0 and below 100")
    return points / 100


def repeat_count(text: str) -> int:
    value = positive_int(text)
    if value > MAX_REPEATS:
        raise argparse.ArgumentTypeError(f"{text} is above {MAX_REPEATS}")
    return value


def regular_expression(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise argparse.ArgumentTypeError(
            f"{text!r:.80} is not a regular expression: {error}"
        ) from None
    if pattern.groups > 1:
        raise argparse.ArgumentTypeError(
            f"{text!r:.80} has {pattern.groups} groups; keep one, and write the others as (?:...)"
        )
    return pattern


def add_to(parser: argparse.ArgumentParser) -> None:
    _add_prompt_flags(parser)
    _add_sweep_flags(parser)
    _add_scoring_flags(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where to write the report and the plot (default: results)",
    )


def _add_prompt_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("prompts")
    group.add_argument(
        "--prompts",
        type=Path,
        required=True,
        metavar="FILE",
        help="your prompts, with or without answers: JSON Lines, CSV or text",
    )
    group.add_argument(
        "--requests",
        type=positive_int,
        metavar="N",
        help="use only the file's first N prompts (default: all)",
    )
    group.add_argument(
        "--max-tokens",
        type=positive_int,
        default=DEFAULT_MAX_TOKENS,
        metavar="N",
        help="the most output tokens for a prompt that has no max_tokens of its own "
        f"(default: {DEFAULT_MAX_TOKENS})",
    )
    group.add_argument(
        "--no-chat-template",
        action="store_true",
        help="send prompts without the chat template, as a base model needs",
    )
    group.add_argument(
        "--encoding", help="the file's encoding, if it is not UTF-8, UTF-16 or UTF-32"
    )


def _add_sweep_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the sweep", "Every combination of the values is measured.")
    group.add_argument(
        "--thresholds",
        nargs="+",
        action="extend",
        type=float,
        metavar="P",
        help=f"default: {' '.join(map(str, DEFAULT_THRESHOLDS))}, and the engine's default",
    )
    group.add_argument(
        "--block-lengths",
        nargs="+",
        action="extend",
        type=positive_int,
        metavar="N",
        help="default: the engine's default, half of it and twice it",
    )
    group.add_argument(
        "--refresh-intervals",
        nargs="+",
        action="extend",
        type=positive_int,
        metavar="N",
        help=f"default: {' '.join(map(str, DEFAULT_REFRESH_INTERVALS))}, and the engine's default",
    )
    group.add_argument(
        "--repeats",
        type=repeat_count,
        default=DEFAULT_REPEATS,
        metavar="N",
        help="time each setting this many times, and take the median; an even number cancels a "
        f"steady drift in the machine's speed (default: {DEFAULT_REPEATS})",
    )


def _add_scoring_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("scoring")
    group.add_argument(
        "--max-loss",
        type=percentage_points,
        default=DEFAULT_MAX_LOSS,
        metavar="POINTS",
        help="the percentage points of accuracy, or of agreement, that a setting may lose "
        f"against one token a pass (default: {DEFAULT_MAX_LOSS})",
    )
    group.add_argument(
        "--extract",
        type=regular_expression,
        metavar="REGEX",
        help="compare only the last match of this, or of its group, in each reply and answer "
        "(default: the whole text)",
    )
    group.add_argument(
        "--ignore-answers",
        action="store_true",
        help="score agreement with one token a pass, although the file has answers",
    )
