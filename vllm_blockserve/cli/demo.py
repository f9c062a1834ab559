"""`blockserve demo`: requests of different lengths, answered together by real vLLM, and one as it denoises."""

import shutil
import sys
import time
from typing import Any

from vllm import LLM, SamplingParams

from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.frontend.extra_outputs import decode_open_block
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
SEATS = 4
# The toy is sure of a whole block at once. A quota makes it take several passes, as a real model does.
STEPS, WATCHED_STEPS = 4, 8
WATCHED = "Count up from 1 to 29."
MASK, FRAME_SECONDS = "░", 0.25


def demo(model: str, engine_args: dict[str, Any]) -> int:
    print(f"Starting vLLM on {model}...", flush=True)
    if model.startswith("toy-"):
        print(
            "This is a toy that only counts, repeats and knows some capitals; its speed says nothing of an 8B model."
        )
    defaults = {"enforce_eager": True, "max_num_seqs": SEATS, "use_tqdm_on_load": False}
    llm = start_llm(model, defaults | engine_args)
    chats = [[{"role": "user", "content": question}] for question in QUESTIONS.values()]
    params = SamplingParams(temperature=0, max_tokens=160, extra_args=_in_steps(llm, STEPS))
    llm.chat(chats, params, use_tqdm=False)  # So that the timed run has no first-call costs.

    passes: list[dict[str, SequenceInput]] = []
    with observe_requests(llm, passes.append):
        began = time.perf_counter()
        outputs = llm.chat(chats, params, use_tqdm=False)
        seconds = time.perf_counter() - began

    print(
        "\nEach column is a forward pass: R refreshes a row to open a block, = denoises it, . waits for a seat.\n"
    )
    for (name, question), output in zip(QUESTIONS.items(), outputs):
        rows = [rows.get(output.request_id) for rows in passes]
        marks = "".join("." if row is None else "=" if row.step else "R" for row in rows).rstrip(
            "."
        )
        print(f"  {name}  {marks:<{len(passes)}}  {question}")
    print()
    for name, output in zip(QUESTIONS, outputs):
        reply = output.outputs[0]
        text = printable(
            reply.text if len(reply.text) <= 70 else f"{reply.text[:40]} ... {reply.text[-24:]}"
        )
        print(f"  {name}  {len(reply.token_ids):3} tokens  {text}")
    tokens = sum(len(output.outputs[0].token_ids) for output in outputs)
    print(
        f"\n{tokens} tokens in {len(passes)} passes and {seconds:.2f} s: {tokens / seconds:.0f} tokens a second"
    )
    _watch(llm)
    return 0


def _in_steps(llm: LLM, steps: int) -> dict[str, Any]:
    return (
        {}
        if llm.model_config.hf_config.scheme.is_block_causal
        else {"rule": "quota", "steps": steps}
    )


def _watch(llm: LLM) -> None:
    """In a terminal one line changes in place. Elsewhere each pass gets a line."""
    print(f"\n{WATCHED} ({MASK} is a mask)\n")
    tokenizer, engine, live = llm.get_tokenizer(), llm.llm_engine, sys.stdout.isatty()
    chat = [{"role": "user", "content": WATCHED}]
    prompt = llm.chat(chat, SamplingParams(max_tokens=1), use_tqdm=False)[0].prompt_token_ids
    params = SamplingParams(
        temperature=0, max_tokens=96, extra_args=_in_steps(llm, WATCHED_STEPS) | {"watch": True}
    )
    engine.add_request("watched", {"type": "token", "prompt_token_ids": prompt}, params)
    while engine.has_unfinished_requests():
        began = time.perf_counter()
        for (reply,) in (output.outputs for output in engine.step()):
            pieces = decode_open_block(
                reply.open_block, lambda ids: tokenizer.decode(ids, skip_special_tokens=True)
            )
            block = (f" {MASK}" if piece is None else piece for piece in pieces)
            line = printable(reply.text + "".join(block))[
                4 - shutil.get_terminal_size((120, 24)).columns :
            ]
            print(
                f"\r\x1b[K  {line}" if live else f"  {line}", end="" if live else "\n", flush=True
            )
            time.sleep(live * max(FRAME_SECONDS - (time.perf_counter() - began), 0))
    print()
