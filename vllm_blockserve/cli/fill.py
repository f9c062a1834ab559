"""`blockserve fill`: watch a model fill the holes in sentences, one token in each forward pass."""

import re
import shutil
import sys
import time
from typing import Any

from vllm import LLM, SamplingParams
from vllm.utils.math_utils import cdiv

from vllm_blockserve.cli.open_block import text_with_masks
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.markdown import printable

EXAMPLE_TEXTS = [
    "Water is made of _ and _.",
    "Romeo and Juliet was written by _ _.",
    "The Earth goes around the _ once every _.",
    "She poured the _ into a cup and added a spoonful of _.",
    "The doctor told him to _ more water and to get plenty of _.",
    "Plants use _ to turn carbon _ and _ into sugar and _.",
]
HOLE = re.compile(r"(?<!\w)_(?!\w)")  # An underscore that is not part of a word.
MAX_NUM_TEXTS = 64
MASK_SYMBOL = " ░░░"
FRAME_SECONDS = 0.8


def fill(model: str, texts: list[str], engine_args: dict[str, Any]) -> int:
    texts = texts or EXAMPLE_TEXTS
    _validate(texts)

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
            reply = text_with_masks(llm, output.outputs[0], MASK_SYMBOL)
            lines[index] = _before_first_hole(texts[index]) + reply
        num_passes += 1
        screen.show(lines)

    num_holes = sum(len(HOLE.findall(text)) for text in texts)
    print(f"\n{num_holes} holes in {num_passes} forward passes.")
    if texts is EXAMPLE_TEXTS:
        print('Try your own: blockserve fill "The _ of France is Paris."')
    return 0


class Screen:
    """Prints frames of several lines. In a terminal, each frame replaces the one before."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdout.isatty()
        self._frame_height = 0
        self._next_frame_at = 0.0

    def show(self, lines: list[str]) -> None:
        lines = ["", *(f"  {printable(line)}" for line in lines)]
        if self._is_terminal and self._frame_height:
            time.sleep(max(self._next_frame_at - time.monotonic(), 0))
            print(f"\x1b[{self._frame_height}F\x1b[J", end="")  # Move up, and erase from there.
        print(*lines, sep="\n", flush=True)

        width = shutil.get_terminal_size().columns
        self._frame_height = sum(max(cdiv(len(line), width), 1) for line in lines)
        self._next_frame_at = time.monotonic() + FRAME_SECONDS


def _validate(texts: list[str]) -> None:
    if len(texts) > MAX_NUM_TEXTS:
        raise ValueError(f"{len(texts)} texts were given, and the limit is {MAX_NUM_TEXTS}")
    for text in texts:
        if not HOLE.search(text):
            raise ValueError(f"{text!r:.80} has no hole; write a lone _ for each token to fill")


def _before_first_hole(text: str) -> str:
    return HOLE.split(text, maxsplit=1)[0].removesuffix(" ")


def _add_request(llm: LLM, request_id: str, text: str) -> None:
    """Add a request whose prompt is the text up to its first hole. The rest is its template."""
    tokenizer = llm.get_tokenizer()
    mask_token = tokenizer.decode([llm.model_config.hf_config.mask_token_id])
    prompt = _before_first_hole(text)
    template = HOLE.sub(lambda _: mask_token, text.removeprefix(prompt))
    num_tokens = len(tokenizer.encode(template))
    # The whole template is one block, so that its holes are filled in order of confidence.
    # The default quota is one token a step.
    options = {"template": template, "block_length": num_tokens, "rule": "quota", "watch": True}
    params = SamplingParams(temperature=0, max_tokens=num_tokens, extra_args=options)
    (rendered,) = llm.renderer.render_cmpl([{"prompt": prompt}])
    llm.llm_engine.add_request(request_id, rendered, params)
