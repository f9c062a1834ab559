"""Runs prompts through a vLLM engine in this process, and traces every forward pass."""

from collections.abc import Callable, Sequence
from typing import Any

import psutil
import torch
from vllm import LLM, SamplingParams
from vllm.exceptions import VLLMValidationError
from vllm.sampling_params import RequestOutputKind

from vllm_blockserve.bench.trace import (
    DENOISE,
    REFRESH,
    PassSize,
    Prompt,
    RequestFailedError,
    RequestTrace,
    Trace,
)
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.tools.internals import external_request_id, get_scheduler, observe_batches


def add_requests(
    llm: LLM, prompts: Sequence[Prompt], options: dict[str, Any], **sampling_params: Any
) -> None:
    """Add each prompt as a greedy request whose id is its index. `options` are BlockServe's."""
    for index, prompt in enumerate(prompts):
        params = SamplingParams(
            temperature=0,
            max_tokens=prompt.max_tokens,
            output_kind=RequestOutputKind.DELTA,
            extra_args=options,
            **sampling_params,
        )
        engine_input = {"type": "token", "prompt_token_ids": prompt.token_ids}
        try:
            llm.llm_engine.add_request(str(index), engine_input, params)
        except (ValueError, VLLMValidationError) as error:
            _abort_requests(llm, len(prompts))
            raise RequestFailedError(index, error) from error


def _abort_requests(llm: LLM, num_requests: int) -> None:
    """Leave the engine idle for the next run."""
    llm.llm_engine.abort_request([str(index) for index in range(num_requests)])


def run_engine(
    llm: LLM,
    prompts: Sequence[Prompt],
    options: dict[str, Any],
    before_pass: Callable[[], None] | None = None,
    on_finish: Callable[[], object] | None = None,
) -> Trace:
    """Send all the prompts at once, and step the engine until it has answered them.

    If a request fails, this aborts the others and raises `RequestFailedError`.
    """
    mask_id = get_scheduler(llm).model_spec.mask_id
    trace = Trace(requests=[RequestTrace() for _ in prompts])

    def record_pass(sequences: list[SequenceInput]) -> None:
        phases = {
            int(external_request_id(sequence)): _phase(sequence)
            for sequence in sequences
            if sequence.role == "main"
        }
        size = _pass_size(sequences, mask_id)
        trace.add_pass(size, phases, has_refresh=REFRESH in phases.values())
        if before_pass:
            before_pass()

    add_requests(llm, prompts, options)
    with observe_batches(llm, record_pass):
        while llm.llm_engine.has_unfinished_requests():
            for output in llm.llm_engine.step():
                index = int(output.request_id)
                (delta,) = output.outputs
                if delta.finish_reason == "error":
                    _abort_requests(llm, len(prompts))
                    raise RequestFailedError(index, delta.stop_reason)
                token_ids = delta.token_ids
                if delta.finish_reason == "stop":
                    token_ids = token_ids[:-1]
                trace.add_output(index, token_ids)
                trace.requests[index].text += delta.text
                if output.finished:
                    trace.finish(index)
                    if on_finish:
                        on_finish()
    return trace


def _phase(sequence: SequenceInput) -> str:
    if sequence.step > 0 and sequence.start_pos > 0:
        return DENOISE
    return REFRESH


def _pass_size(sequences: list[SequenceInput], mask_id: int) -> PassSize:
    num_tokens = 0
    num_proposals = 0
    num_attention_pairs = 0
    num_proposal_attention_pairs = 0
    num_kv_tokens = 0
    for sequence in sequences:
        query_len = len(sequence.input_ids)
        num_masks = sequence.block.count(mask_id)
        num_tokens += query_len
        num_proposals += num_masks
        num_attention_pairs += query_len * sequence.seq_len
        num_proposal_attention_pairs += num_masks * sequence.seq_len
        num_kv_tokens += sequence.seq_len
    return PassSize(
        num_tokens=num_tokens,
        num_proposals=num_proposals,
        num_attention_pairs=num_attention_pairs,
        num_proposal_attention_pairs=num_proposal_attention_pairs,
        num_kv_tokens=num_kv_tokens,
    )


def memory_in_use() -> int:
    """Bytes that PyTorch has reserved on the GPU, or else this process's resident memory."""
    if torch.cuda.is_available():
        return torch.cuda.memory_reserved()
    return psutil.Process().memory_info().rss
