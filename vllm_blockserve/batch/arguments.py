"""The arguments of `blockserve batch`."""

import argparse
from pathlib import Path

MAX_WINDOW = 2**16


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-i",
        "--input-file",
        type=Path,
        required=True,
        metavar="FILE",
        help="the requests, one on each line, in OpenAI's batch format",
    )
    parser.add_argument(
        "-o",
        "--output-file",
        type=Path,
        required=True,
        metavar="FILE",
        help="where each result is appended; if it holds some of this job's, the job resumes",
    )
    parser.add_argument(
        "--retry-failed",
        action="store_true",
        help="also send again the requests that have an error in the output",
    )
    parser.add_argument(
        "--window",
        type=_window_size,
        metavar="N",
        help="the most requests to hold at once "
        "(default: 1024, or four times as many as can run together if that is more)",
    )
    parser.add_argument(
        "--encoding", help="the input's encoding, if it is not UTF-8 or UTF-16, such as cp1252"
    )
    parser.epilog = (
        "The exit status is 0 if every request has a reply, 3 if the job is complete but some "
        "failed, 1 if it could not start or go on, and 128 plus the signal if it was interrupted."
    )


def _window_size(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MAX_WINDOW):
        raise argparse.ArgumentTypeError(f"{text!r:.80} is not a number from 1 to {MAX_WINDOW}")
    return int(text)
