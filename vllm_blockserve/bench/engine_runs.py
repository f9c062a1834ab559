"""Runs on real vLLM, in this process."""

from collections.abc import Callable, Sequence
from typing import Any

import psutil
import torch
from vllm import SamplingParams
from vllm.sampling_params import RequestOutputKind

from vllm_blockserve.bench.trace import PassSize, Prompt, Reply, Trace
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.tools.internals import external_request_id, get_scheduler, observe_batches


def add_requests(
    llm: Any, prompts: Sequence[Prompt], options: dict[str, Any], **params: Any
) -> None:
    for index, prompt in enumerate(prompts):
        llm.llm_engine.add_request(
            str(index),
            {"type": "token", "prompt_token_ids": prompt.tokens},
            SamplingParams(
                temperature=0,
                max_tokens=prompt.max_tokens,
                output_kind=RequestOutputKind.DELTA,
                extra_args=options,
                **params,
            ),
        )


def run(
    llm: Any, prompts: Sequence[Prompt], options: dict[str, Any], each_pass: Callable[[], None]
) -> Trace:
    trace, mask_id = Trace([Reply() for _ in prompts]), get_scheduler(llm).model_spec.mask_id

    def record(rows: list[SequenceInput]) -> None:
        counts = ((len(row.input_ids), row.block.count(mask_id), row.seq_len) for row in rows)
        sizes = (
            (tokens, masks, tokens * width, masks * width, width) for tokens, masks, width in counts
        )
        members = {
            int(external_request_id(row)): "RD"[row.step > 0 and row.start_pos > 0]
            for row in rows
            if row.role == "main"
        }
        trace.add_pass(PassSize(*map(sum, zip(*sizes))), members, "R" in members.values())
        each_pass()

    add_requests(llm, prompts, options)
    with observe_batches(llm, record):
        while llm.llm_engine.has_unfinished_requests():
            for output in llm.llm_engine.step():
                reply, (news,) = trace.replies[int(output.request_id)], output.outputs
                if news.finish_reason == "error":
                    raise ValueError(f"request {output.request_id} failed: {news.stop_reason}")
                reply.tokens += news.token_ids[
                    : len(news.token_ids) - (news.finish_reason == "stop")
                ]
                reply.first_token = reply.first_token or trace.now()
                reply.finished = trace.now()
    return trace


def memory_in_use() -> int:
    return (
        torch.cuda.memory_reserved()
        if torch.cuda.is_available()
        else psutil.Process().memory_info().rss
    )
