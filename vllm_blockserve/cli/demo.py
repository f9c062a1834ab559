"""`blockserve demo`: show how requests share forward passes, and how one reply is denoised."""

import shutil
import sys
import time
from typing import Any

from vllm import LLM, SamplingParams

from vllm_blockserve.cli.open_block import text_with_masks
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.internals import observe_requests
from vllm_blockserve.tools.markdown import printable

QUESTIONS = {
    "A": "Count up from 1 to 100.",
    "B": "What is the capital of Peru?",
    "C": "Count down from 60 to 20.",
    "D": "Reverse: fox owl rose maple river.",
    "E": "Count up from 70 to 140.",
    "F": "Repeat: apple moon tiger.",
}
MAX_NUM_SEQS = 4  # Fewer than the questions, so that some have to wait.
WATCHED_QUESTION = "Count up from 1 to 29."
MASK_SYMBOL = "░"
FRAME_SECONDS = 0.25

TOY_NOTE = (
    "This toy model only counts, repeats words and knows some capitals.\n"
    "Its speed says nothing about an 8B model's."
)
TIMELINE_LEGEND = """Each line is a request, and each column is a forward pass:
  R  a block's first denoising step, which refreshes the KV cache
  =  a later denoising step
  .  waiting for a sequence slot"""


def demo(model: str, engine_args: dict[str, Any]) -> int:
    print(f"Starting vLLM on {model}...", flush=True)
    if model.startswith("toy-"):
        print(TOY_NOTE)
    defaults = {"enforce_eager": True, "max_num_seqs": MAX_NUM_SEQS, "use_tqdm_on_load": False}
    llm = start_llm(model, defaults | engine_args)
    _show_batching(llm)
    _show_denoising(llm)
    return 0


def _show_batching(llm: LLM) -> None:
    """Answer all the questions together, and print which requests were in each forward pass."""
    chats = [_as_chat(question) for question in QUESTIONS.values()]
    options = _quota_options(llm, num_steps=4)
    params = SamplingParams(temperature=0, max_tokens=160, extra_args=options)
    llm.chat(chats, params, use_tqdm=False)  # Warm up before the timed run.

    passes: list[dict[str, SequenceInput]] = []
    with observe_requests(llm, passes.append):
        start = time.perf_counter()
        outputs = llm.chat(chats, params, use_tqdm=False)
        seconds = time.perf_counter() - start

    print(f"\n{TIMELINE_LEGEND}\n")
    for (label, question), output in zip(QUESTIONS.items(), outputs):
        timeline = _timeline(output.request_id, passes)
        print(f"  {label}  {timeline.ljust(len(passes))}  {question}")

    print()
    num_tokens = 0
    for label, output in zip(QUESTIONS, outputs):
        (completion,) = output.outputs
        num_tokens += len(completion.token_ids)
        print(f"  {label}  {len(completion.token_ids):3} tokens  {_shorten(completion.text)}")
    print(
        f"\n{num_tokens} tokens in {len(passes)} forward passes and {seconds:.2f} s: "
        f"{num_tokens / seconds:.0f} tokens per second"
    )


def _timeline(request_id: str, passes: list[dict[str, SequenceInput]]) -> str:
    """One mark of TIMELINE_LEGEND for each forward pass, until the request finishes."""
    marks = ""
    for sequences in passes:
        if request_id not in sequences:
            marks += "."
        elif sequences[request_id].step == 0:
            marks += "R"
        else:
            marks += "="
    return marks.rstrip(".")


def _shorten(text: str) -> str:
    if len(text) > 70:
        text = f"{text[:40]} ... {text[-24:]}"
    return printable(text)


def _show_denoising(llm: LLM) -> None:
    """Print one reply after each forward pass, with its masks."""
    print(f"\n{WATCHED_QUESTION} ({MASK_SYMBOL} is a mask)\n")
    # The engine takes token ids, and a request for one token is the simplest way to render a chat.
    (rendered,) = llm.chat(_as_chat(WATCHED_QUESTION), SamplingParams(max_tokens=1), use_tqdm=False)
    prompt = {"type": "token", "prompt_token_ids": rendered.prompt_token_ids}
    options = _quota_options(llm, num_steps=8) | {"watch": True}
    params = SamplingParams(temperature=0, max_tokens=96, extra_args=options)

    engine = llm.llm_engine
    engine.add_request("watched", prompt, params)
    while engine.has_unfinished_requests():
        next_frame_at = time.perf_counter() + FRAME_SECONDS
        for output in engine.step():
            text = text_with_masks(llm, output.outputs[0], f" {MASK_SYMBOL}")
            _print_frame(text, next_frame_at)
    print()


def _print_frame(text: str, next_frame_at: float) -> None:
    """In a terminal, redraw one line and pause. Elsewhere, print a line for each frame."""
    max_length = shutil.get_terminal_size(fallback=(120, 24)).columns - 4
    line = f"  {printable(text)[-max_length:]}"
    if sys.stdout.isatty():
        print(f"\r\x1b[K{line}", end="", flush=True)  # Return to the line's start, and erase it.
        time.sleep(max(next_frame_at - time.perf_counter(), 0))
    else:
        print(line, flush=True)


def _as_chat(question: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": question}]


def _quota_options(llm: LLM, num_steps: int) -> dict[str, Any]:
    """Options that spread a block over several denoising steps, as a real model would need.

    The packaged toys are confident enough to unmask a whole block in one.
    """
    if llm.model_config.hf_config.scheme.is_block_causal:
        return {}  # Not all of these families support the quota rule.
    return {"rule": "quota", "steps": num_steps}
