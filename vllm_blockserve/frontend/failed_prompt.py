"""Makes the error of a call with several prompts say which of them was rejected."""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from vllm.exceptions import VLLMValidationError

T = TypeVar("T")

# The parameters whose checks involve the prompt. None is for an error that names no parameter.
CHECKED_WITH_PROMPT = (
    None,
    "prompt",
    "messages",
    "input_text",
    "input_tokens",
    "template",
    "continuation",
    "guidance",
)


class CountedPrompts(Generic[T]):
    """Prompts that know which of them is being rendered or processed."""

    def __init__(self, prompts: Iterable[T]) -> None:
        self._prompts = prompts
        self.index = 0

    def __iter__(self) -> Iterator[T]:
        for prompt in self._prompts:
            yield prompt
            self.index += 1


def name_failed_prompt(error: Exception, index: int, shares_params: bool = False) -> None:
    """Add the prompt's index to the error, in place.

    `shares_params` says that all the prompts have the same parameters. An error in those is then
    found at the first prompt, and is not that prompt's.
    """
    parameter = getattr(error, "parameter", None)
    if shares_params and index == 0 and parameter not in CHECKED_WITH_PROMPT:
        return
    if shares_params and parameter == "n":  # A limit on the whole call.
        return

    is_rejection = isinstance(error, VLLMValidationError) or type(error) is ValueError
    if is_rejection and len(error.args) == 1:
        error.args = (f"prompt at index {index}: {error.args[0]}",)
    else:  # Its message may not come from its arguments.
        error.add_note(f"This was raised for the prompt at index {index}.")
