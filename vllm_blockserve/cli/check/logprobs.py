"""Compare the engine's logprobs with the reference model's, and with transformers'.

The engine is seen only as a user sees it: by its tokens, logprobs and `decode_order`. The other
model replays the same denoising steps. A *gap* is the absolute difference of two logprobs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from vllm import LLM

from vllm_blockserve.bench.model_shape import ModelShape
from vllm_blockserve.cli.check.replies import Reply, generate_replies
from vllm_blockserve.cli.check.verdict import Status, Verdict
from vllm_blockserve.reference.base import ReferenceModel
from vllm_blockserve.reference.config import AttentionKind
from vllm_blockserve.reference.loader import load_reference_model
from vllm_blockserve.reference.replay import DenoisingStep, make_step_logits_fn
from vllm_blockserve.reference.transformers_model import CannotCompareError, TransformersModel
from vllm_blockserve.reference.weights import VLLM_STATE_FORMATS
from vllm_blockserve.tools import machine
from vllm_blockserve.worker.cpu.matmul import float32_copies_fit, matmul_dtype

FLOAT32_MAX_GAP = 0.01
# In half precision, how far rounding moves a logprob depends on the model. So the limits on the
# mean and the largest gap are multiples of the gaps that rounding causes in the reference model.
MEAN_GAP_FACTOR = 2.5
MAX_GAP_FACTOR = 10
# Quantized activations, or an expert chosen at a near tie, move a few logprobs far. For such
# approximate engines, the limit is on a quantile.
APPROXIMATE_QUANTILE = 0.9
APPROXIMATE_MAX_GAP = 0.5

ComputeLogits = Callable[[DenoisingStep], Tensor]


@dataclass(frozen=True)
class Logprobs:
    """One model's logprobs for the tokens that the engine reported."""

    candidates: Tensor  # [num_tokens, num_candidates]; column 0 is the engine's choice.
    best: Tensor  # [num_tokens], for the token that this model itself would choose

    def gaps_to(self, other: "Logprobs") -> Tensor:
        """The gaps, as [num_tokens, num_candidates + 1]. The last column is for `best`."""
        candidate_gaps = (self.candidates - other.candidates).abs()
        best_gaps = (self.best - other.best).abs()
        return torch.cat([candidate_gaps, best_gaps[:, None]], dim=1)


class GapStatistic(NamedTuple):
    name: str
    value: float
    limit: float


def check_logprobs(llm: LLM) -> list[Verdict]:
    model_config = llm.model_config
    load_config = llm.llm_engine.vllm_config.load_config
    if load_config.load_format in ("dummy", *VLLM_STATE_FORMATS):
        why = f"it cannot read the weights of load_format={load_config.load_format!r}"
        return [Verdict(Status.SKIPPED, f"against the reference model: {why}")]

    num_weights = ModelShape.from_hf_config(model_config.hf_config).num_stored_weights
    device = machine.device_with_room_for(num_weights * model_config.dtype.itemsize)
    # Its activations are float32. Its weights keep their dtype.
    reference = load_reference_model(model_config, torch.float32, device, load_config)

    replies = generate_replies(llm, reference.config, dual_cache=False)
    expected = _replay_on_reference(reference, replies, dual_cache=False)
    rounding_gaps = None
    if model_config.dtype != torch.float32 and not _is_approximate(llm):
        rounding_gaps = _replay_on_reference(
            reference.rounding_to(model_config.dtype), replies, dual_cache=False
        ).gaps_to(expected)
    title = "against the reference model, with no cache"
    verdicts = [_judge(llm, title, replies, expected, rounding_gaps)]

    if reference.config.attention is AttentionKind.BIDIRECTIONAL:
        cached_replies = generate_replies(llm, reference.config, dual_cache=True)
        expected = _replay_on_reference(reference, cached_replies, dual_cache=True)
        title = "cache=dual against the reference model"
        verdicts.append(_judge(llm, title, cached_replies, expected, rounding_gaps))

    reference.weights.clear()  # Makes room for transformers' copy.
    dtype = model_config.dtype
    if float32_copies_fit(num_weights):
        dtype = matmul_dtype(dtype, device.type)
    if rounding_gaps is not None and dtype != torch.float32:
        rounding_gaps = rounding_gaps * math.sqrt(2)  # Both sides round.

    # transformers is compared on one pass, of the last prompt, which is the longest.
    largest_step = max(replies[-1].steps, key=lambda step: len(step.reply_indices))
    reply = replace(replies[-1], steps=[largest_step])
    try:
        model = TransformersModel(model_config, load_config, dtype, device)
        expected = _replay([reply], lambda: model.step_logits, reference.config.mask_token_id)
    except CannotCompareError as reason:
        verdicts.append(Verdict(Status.SKIPPED, f"against transformers: {reason}"))
    else:
        title = "one forward pass against transformers"
        verdicts.append(_judge(llm, title, [reply], expected, rounding_gaps))
    return verdicts


def _engine_logprobs(replies: list[Reply]) -> Logprobs:
    candidates = torch.tensor(
        [
            [reply.logprobs[index][token_id].logprob for token_id in reply.candidate_ids(index)]
            for reply in replies
            for step in reply.steps
            for index in step.reply_indices
        ]
    )
    return Logprobs(candidates=candidates, best=candidates[:, 0])


def _replay_on_reference(model: ReferenceModel, replies: list[Reply], dual_cache: bool) -> Logprobs:
    return _replay(
        replies,
        lambda: make_step_logits_fn(model, dual_cache=dual_cache),
        model.config.mask_token_id,
    )


def _replay(
    replies: list[Reply], start_reply: Callable[[], ComputeLogits], mask_id: int
) -> Logprobs:
    """Recompute the logprobs. `start_reply` is called for each reply, to get an empty KV cache."""
    candidates = []
    best = []
    for reply in replies:
        compute_logits = start_reply()
        for step in reply.steps:
            logprobs = compute_logits(step).log_softmax(-1)
            token_ids = torch.tensor([reply.candidate_ids(index) for index in step.reply_indices])
            candidates.append(logprobs.gather(1, token_ids))
            logprobs[:, mask_id] = -torch.inf  # The mask is never proposed.
            best.append(logprobs.amax(-1))
    return Logprobs(candidates=torch.cat(candidates), best=torch.cat(best))


def _is_approximate(llm: LLM) -> bool:
    """Whether the engine may differ from the reference model by more than rounding."""
    model_config = llm.model_config
    if model_config.quantization or llm.llm_engine.vllm_config.cache_config.cache_dtype != "auto":
        return True
    return model_config.is_moe and model_config.dtype != torch.float32


def _judge(
    llm: LLM, title: str, replies: list[Reply], expected: Logprobs, rounding_gaps: Tensor | None
) -> Verdict:
    gaps = _engine_logprobs(replies).gaps_to(expected)
    statistics = _gap_statistics(gaps, rounding_gaps, _is_approximate(llm))
    passed = all(statistic.value <= statistic.limit for statistic in statistics)
    figures = ", ".join(
        f"{name} {value:.4f} (limit {limit:.4f})" for name, value, limit in statistics
    )
    return Verdict(
        Status.of(passed),
        f"{title}: logprob gaps over {len(gaps)} tokens: {figures}; "
        f"first reply {replies[0].text[:60]!r}",
    )


def _gap_statistics(
    gaps: Tensor, rounding_gaps: Tensor | None, is_approximate: bool
) -> list[GapStatistic]:
    if is_approximate:
        chosen_and_best = gaps[:, [0, -1]]
        quantile = chosen_and_best.quantile(APPROXIMATE_QUANTILE).item()
        return [GapStatistic(f"{APPROXIMATE_QUANTILE:.0%} quantile", quantile, APPROXIMATE_MAX_GAP)]
    if rounding_gaps is None:
        return [GapStatistic("largest", gaps.max().item(), FLOAT32_MAX_GAP)]
    return [
        GapStatistic("mean", gaps.mean().item(), MEAN_GAP_FACTOR * rounding_gaps.mean().item()),
        GapStatistic("largest", gaps.max().item(), MAX_GAP_FACTOR * rounding_gaps.max().item()),
    ]
