"""Every patch of vLLM."""

import functools
import pkgutil
from collections.abc import Callable


def wraps(owner: object, name: str) -> Callable[[Callable], None]:
    """Replace a method by the decorated function, which gets the original as its first argument."""

    def install(wrapper: Callable) -> None:
        stock = getattr(owner, name)
        setattr(
            owner,
            name,
            functools.wraps(stock)(lambda *args, **kwargs: wrapper(stock, *args, **kwargs)),
        )

    return install


def patch(target: str) -> Callable[[Callable], None]:
    """Replace `module:Class.method` or `module:function` by the decorated function.

    That function gets the original as its first argument.
    """
    module, _, qualified_name = target.partition(":")
    owner, _, name = qualified_name.rpartition(".")
    return wraps(pkgutil.resolve_name(f"{module}:{owner}"), name)


def replace(target: str, value: object) -> None:
    """Set `module:attribute` or `module:Class.attribute` to the value."""
    module, _, qualified_name = target.partition(":")
    owner, _, name = qualified_name.rpartition(".")
    setattr(pkgutil.resolve_name(f"{module}:{owner}"), name, value)
