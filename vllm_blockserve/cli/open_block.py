"""The text of a reply that is still being denoised, for `blockserve demo` and `blockserve fill`."""

from functools import partial

from vllm import LLM
from vllm.outputs import CompletionOutput

from vllm_blockserve.frontend.extra_outputs import decode_open_block
from vllm_blockserve.tools.engine import raise_if_failed


def text_with_masks(llm: LLM, completion: CompletionOutput, mask_symbol: str) -> str:
    """The finalized text, followed by the current block. The request must set `watch`."""
    raise_if_failed(completion)
    decode = partial(llm.get_tokenizer().decode, skip_special_tokens=True)
    pieces = decode_open_block(completion.open_block, decode)
    return completion.text + "".join(mask_symbol if piece is None else piece for piece in pieces)
