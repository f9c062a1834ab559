"""Markdown in which users' text stays text."""

import re
from collections.abc import Iterable
from typing import Any

# An underscore within a word is no markup, and neither is a colon that starts no address or emoji.
MARKUP = re.compile(r"[\\`*\[\]<>|&~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//|\w+:)|(?<=www)\.")


def as_text(value: Any) -> str:
    return MARKUP.sub(r"\\\g<0>", printable(str(value)))


def printable(text: str) -> str:
    """On one line, and with nothing that a terminal would act on."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def table(lines: Iterable[dict[str, Any]]) -> str:
    lines = list(lines)
    columns = list(dict.fromkeys(name for line in lines for name in line))
    cells = [
        list(map(as_text, row))
        for row in (columns, *([line.get(name, "") for name in columns] for line in lines))
    ]
    widths = [max(3, *map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return (
        "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)
        if lines
        else ""
    )
