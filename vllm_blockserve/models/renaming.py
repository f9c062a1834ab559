"""Apply a family's `module_renames` to the name of a module or a tensor."""

import functools
import re
from collections.abc import Mapping


@functools.cache
def rename_regex(old: str, new: str) -> tuple[re.Pattern, str]:
    """One rename as a pattern and its replacement. A `*` stands for a layer's index."""
    prefix = re.escape(old).replace(r"\*", r"(\d+)")
    pattern = re.compile(rf"^{prefix}(?=\.|$)")  # Only whole parts of a dotted name match.
    return pattern, new.replace("*", r"\1")


def rename(name: str, renames: Mapping[str, str]) -> str:
    """Apply the first rename that matches the start of the name, if any does."""
    for old, new in renames.items():
        pattern, replacement = rename_regex(old, new)
        if pattern.match(name):
            return pattern.sub(replacement, name)
    return name
