"""Markdown tables, and escaping for text that comes from a user or a model."""

import re
from collections.abc import Iterable
from typing import Any

MARKUP = re.compile(
    r"""
    [\\`*\[\]<>|&~$@]
    | (?<![^\W_])_ | _(?![^\W_])  # an underscore, unless it is inside a word
    | :(?=//|\w+:)                # a colon that starts a URL's "://" or an emoji
    | (?<=www)\.                  # GitHub makes a link of "www."
    """,
    re.VERBOSE,
)
MIN_COLUMN_WIDTH = 3


def as_text(value: object) -> str:
    """Escape a value so that Markdown shows it literally, on one line."""
    return MARKUP.sub(r"\\\g<0>", printable(str(value)))


def printable(text: str) -> str:
    """Escape line breaks, and every other character that a terminal would act on."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def table(records: Iterable[dict[str, Any]]) -> str:
    """Format a table with a line for each record, and a column for each key that any has."""
    records = list(records)
    if not records:
        return ""
    columns = list(dict.fromkeys(name for record in records for name in record))
    header = [as_text(name) for name in columns]
    body = [[as_text(record.get(name, "")) for name in columns] for record in records]
    widths = [max(MIN_COLUMN_WIDTH, *map(len, column)) for column in zip(header, *body)]
    separator = ["-" * width for width in widths]

    lines = []
    for cells in (header, separator, *body):
        padded = [cell.ljust(width) for cell, width in zip(cells, widths)]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)
