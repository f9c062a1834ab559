"""The error with which a request is rejected."""

from collections.abc import Iterator
from contextlib import contextmanager

from vllm.exceptions import VLLMValidationError

from vllm_blockserve.decoding.options import OptionError

# A client can set these parameters under other names, so an error mentions those too.
DISPLAY_NAMES = {
    "structured_outputs": "structured_outputs (or response_format, or a forced tool_choice)",
    "prompt_logprobs": "prompt_logprobs (or echo with logprobs)",
    "use_beam_search": "beam search (use_beam_search)",
}


class RequestError(VLLMValidationError, ValueError):
    """A rejected request: status 400 over HTTP, and a ValueError offline."""

    def __init__(self, message: str, parameter: str | None = None, value: object = None) -> None:
        VLLMValidationError.__init__(self, message, parameter=parameter, value=value)


@contextmanager
def as_request_error() -> Iterator[None]:
    """Convert validation errors to `RequestError`.

    vLLM's own are not ValueErrors, and an `OptionError` is not one of vLLM's.
    """
    try:
        yield
    except OptionError as error:
        raise RequestError(str(error), parameter=error.name) from None
    except VLLMValidationError as error:
        if isinstance(error, ValueError):
            raise
        raise RequestError(error.args[0], parameter=error.parameter, value=error.value) from error


def not_supported(parameter: str, reason: str, scope: str = "for diffusion models") -> RequestError:
    name = DISPLAY_NAMES.get(parameter, parameter)
    return RequestError(f"{name} is not supported {scope}: {reason}", parameter=parameter)
