"""`blockserve fill`: watch a model fill the holes in sentences, one token in each forward pass."""

import re
import shutil
import sys
import time
from typing import Any

from vllm import LLM, SamplingParams
from vllm.outputs import CompletionOutput

from vllm_blockserve.frontend.extra_outputs import decode_open_block
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.markdown import printable

SENTENCES = [
    "Water is made of _ and _.",
    "Romeo and Juliet was written by _ _.",
    "The Earth goes around the _ once every _.",
    "She poured the _ into a cup and added a spoonful of _.",
    "The doctor told him to _ more water and to get plenty of _.",
    "Plants use _ to turn carbon _ and _ into sugar and _.",
]
HOLE = re.compile(r"(?<!\w)_(?!\w)")
MAX_TEXTS = 64
MASK_SYMBOL = " ░░░"
FRAME_SECONDS = 0.8


def fill(model: str, texts: list[str], engine_args: dict[str, Any]) -> int:
    texts = texts or SENTENCES
    if len(texts) > MAX_TEXTS:
        raise ValueError(f"{len(texts)} texts were given, and the limit is {MAX_TEXTS}")
    for text in texts:
        if not HOLE.search(text):
            raise ValueError(f"{text!r:.80} has no hole; write a lone _ for each token to fill")

    print(f"Starting vLLM on {model}...", flush=True)
    defaults = {"enforce_eager": True, "max_num_seqs": len(texts), "use_tqdm_on_load": False}
    llm = start_llm(model, defaults | engine_args)
    for index, text in enumerate(texts):
        _add_request(llm, str(index), text)

    lines = [re.sub(f" ?{HOLE.pattern}", MASK_SYMBOL, text) for text in texts]
    screen = Screen()
    screen.show(lines)
    num_passes = 0
    while llm.llm_engine.has_unfinished_requests():
        for output in llm.llm_engine.step():
            index = int(output.request_id)
            lines[index] = _before_first_hole(texts[index]) + _text_so_far(llm, output.outputs[0])
        num_passes += 1
        screen.show(lines)
    print(
        f"\n{sum(len(HOLE.findall(text)) for text in texts)} holes in {num_passes} forward passes."
    )
    if texts is SENTENCES:
        print('Try your own: blockserve fill "The _ of France is Paris."')
    return 0


class Screen:
    """In a terminal each frame replaces the last. Elsewhere the frames follow each other."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdout.isatty()
        self._num_rows = 0
        self._shown_at = 0.0

    def show(self, lines: list[str]) -> None:
        lines = ["", *(f"  {printable(line)}" for line in lines)]
        if self._is_terminal and self._num_rows:
            time.sleep(max(self._shown_at + FRAME_SECONDS - time.monotonic(), 0))
            print(f"\x1b[{self._num_rows}F\x1b[J", end="")
        print(*lines, sep="\n", flush=True)
        columns = shutil.get_terminal_size().columns
        self._num_rows = sum(max(len(line) - 1, 0) // columns + 1 for line in lines)
        self._shown_at = time.monotonic()


def _before_first_hole(text: str) -> str:
    return HOLE.split(text, maxsplit=1)[0].removesuffix(" ")


def _add_request(llm: LLM, request_id: str, text: str) -> None:
    tokenizer = llm.get_tokenizer()
    mask = tokenizer.decode([llm.model_config.hf_config.mask_token_id])
    prompt = _before_first_hole(text)
    template = HOLE.sub(lambda _: mask, text[len(prompt) :])
    # The whole template is one block, so that its holes are filled in order of confidence.
    length = len(tokenizer.encode(template))
    options = {"template": template, "block_length": length, "rule": "quota", "watch": True}
    params = SamplingParams(temperature=0, max_tokens=length, extra_args=options)
    (rendered,) = llm.renderer.render_cmpl([{"prompt": prompt}])
    llm.llm_engine.add_request(request_id, rendered, params)


def _text_so_far(llm: LLM, completion: CompletionOutput) -> str:
    if completion.finish_reason == "error":
        raise ValueError(f"a request failed: {completion.stop_reason}")
    tokenizer = llm.get_tokenizer()
    pieces = decode_open_block(
        completion.open_block, lambda ids: tokenizer.decode(ids, skip_special_tokens=True)
    )
    return completion.text + "".join(MASK_SYMBOL if piece is None else piece for piece in pieces)
