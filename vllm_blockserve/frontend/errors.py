"""The error of a bad request."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from vllm.exceptions import VLLMValidationError

from vllm_blockserve.decoding.options import OptionError

ASKED_AS = {
    "structured_outputs": "structured_outputs (or response_format, or a forced tool_choice)",
    "prompt_logprobs": "prompt_logprobs (or echo with logprobs)",
    "use_beam_search": "beam search (use_beam_search)",
}


class RequestError(VLLMValidationError, ValueError):
    """A 400 over HTTP, and a ValueError offline."""

    def __init__(self, message: str, parameter: str | None = None, value: Any = None) -> None:
        VLLMValidationError.__init__(self, message, parameter=parameter, value=value)


@contextmanager
def as_request_error() -> Iterator[None]:
    """vLLM's own validation errors are not ValueErrors, and those of our options are not vLLM's."""
    try:
        yield
    except OptionError as error:
        raise RequestError(str(error), parameter=error.name) from None
    except VLLMValidationError as error:
        if isinstance(error, ValueError):
            raise
        raise RequestError(error.args[0], parameter=error.parameter, value=error.value) from error


def refusal(name: str, reason: str, where: str = "for diffusion models") -> RequestError:
    return RequestError(
        f"{ASKED_AS.get(name, name)} is not supported {where}: {reason}", parameter=name
    )
