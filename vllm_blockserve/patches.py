"""How a method of vLLM is wrapped."""

import functools
from collections.abc import Callable


def wraps(owner: object, name: str) -> Callable[[Callable], None]:
    """Replace a method by the decorated function, which gets the original as its first argument."""

    def install(wrapper: Callable) -> None:
        stock = getattr(owner, name)
        setattr(owner, name, functools.wraps(stock)(lambda *args, **kwargs: wrapper(stock, *args, **kwargs)))

    return install
