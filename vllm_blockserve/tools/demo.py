"""`blockserve demo`: requests of different lengths, answered together by real vLLM."""

import time
from typing import Any

from vllm import LLM, SamplingParams

from vllm_blockserve.decoding.rows import Row
from vllm_blockserve.tools.checkpoints import checkpoint_folder
from vllm_blockserve.tools.internals import watching_passes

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
PARAMS = SamplingParams(temperature=0, max_tokens=160, extra_args={"rule": "quota", "steps": 4})


def demo(model: str, engine_args: dict[str, Any]) -> int:
    print(f"Starting vLLM on {model}...", flush=True)
    if model.startswith("toy-"):
        print("This is a toy that only counts, repeats and knows some capitals; its speed says nothing of an 8B model.")
    defaults = {"enforce_eager": True, "max_num_seqs": SEATS, "use_tqdm_on_load": False}
    llm = LLM(str(checkpoint_folder(model)), **defaults | engine_args)
    chats = [[{"role": "user", "content": question}] for question in QUESTIONS.values()]
    llm.chat(chats, PARAMS, use_tqdm=False)  # So that the timed run has no first-call costs.

    passes: list[dict[str, Row]] = []
    with watching_passes(llm, passes.append):
        began = time.perf_counter()
        outputs = llm.chat(chats, PARAMS, use_tqdm=False)
        seconds = time.perf_counter() - began

    print("\nEach column is a forward pass: R refreshes a row to open a block, = denoises it, . waits for a seat.\n")
    for (name, question), output in zip(QUESTIONS.items(), outputs):
        rows = [rows.get(output.request_id) for rows in passes]
        marks = "".join("." if row is None else "=" if row.step else "R" for row in rows).rstrip(".")
        print(f"  {name}  {marks:<{len(passes)}}  {question}")
    print()
    for name, output in zip(QUESTIONS, outputs):
        reply = output.outputs[0]
        text = reply.text if len(reply.text) <= 70 else f"{reply.text[:40]} ... {reply.text[-24:]}"
        print(f"  {name}  {len(reply.token_ids):3} tokens  {text}")
    tokens = sum(len(output.outputs[0].token_ids) for output in outputs)
    print(f"\n{tokens} tokens in {len(passes)} passes and {seconds:.2f} s: {tokens / seconds:.0f} tokens a second")
    return 0
