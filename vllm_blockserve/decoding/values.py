"""Readers of option values as people send them. Each raises a ValueError that says what it wants."""

import math
from collections.abc import Callable
from typing import Any

MAX_COUNT = 1_000_000


def number(low: float, high: float, whole: bool = False) -> Callable[[Any], float]:
    def read(value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not low <= number <= high or (whole and not number.is_integer()):
            raise ValueError(f"a {'whole ' * whole}number from {low} to {high}")
        return int(number) if whole else number

    return read


def choice(*choices: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if not isinstance(value, str) or plain(value) not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return plain(value)

    return read


def switch(value: Any) -> bool:
    if plain(value) not in ("true", "false", "1", "0"):
        raise ValueError("true or false")
    return plain(value) in ("true", "1")


def plain(word: Any) -> str:
    return str(word).strip().lower()


def token_ids(value: Any) -> tuple[int, ...]:
    items = value.tolist() if hasattr(value, "tolist") else value
    if not (
        isinstance(items, list | tuple)
        and 0 < len(items) <= MAX_COUNT
        and set(map(type, items)) == {int}
    ):
        raise ValueError(f"a list of 1 to {MAX_COUNT} token ids")
    return tuple(items)


def either(word: str, other: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        try:
            return word if isinstance(value, str) and plain(value) == word else other(value)
        except ValueError as wanted:
            raise ValueError(f"{word!r} or {wanted}") from None

    return read
