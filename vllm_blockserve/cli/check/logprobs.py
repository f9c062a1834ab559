"""Compare the engine's logprobs with the reference model's, and with transformers'.

The engine is seen only as a user sees it: by its tokens, logprobs and `decode_order`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from vllm import LLM, SamplingParams
from vllm.logprobs import Logprob

from vllm_blockserve.bench.costs import Network
from vllm_blockserve.cli.check.verdict import Status, Verdict
from vllm_blockserve.models.family import get_server_options
from vllm_blockserve.reference.base import ReferenceModel
from vllm_blockserve.reference.config import AttentionKind, ReferenceConfig
from vllm_blockserve.reference.loader import load_reference_model
from vllm_blockserve.reference.replay import (
    DecodedReply,
    DenoisingStep,
    denoising_steps,
    step_logits,
)
from vllm_blockserve.reference.transformers_model import CannotCompareError, TransformersModel
from vllm_blockserve.tools import machine
from vllm_blockserve.worker.cpu.matmul import float32_copies_fit, matmul_dtype

QUESTIONS = [
    "What is the capital of Peru?",
    "Count up from 3 to 40.",
    # Errors in positions grow with distance, and this one is longer than a sliding window.
    "A ferry leaves the harbor at dawn and crosses to the island, where the mail is unloaded and the nets "
    "are taken aboard. At noon it calls at the lighthouse, whose keeper asks for lamp oil, flour and news "
    "of the town. In the afternoon the wind turns, so the captain follows the coast and stops at two "
    "villages, one known for its cheese and the other for its boat builders. The ferry is home by dusk. "
    "List the places at which it stops, in order, and say what happens at each of them.",
]
MIN_REPLY_TOKENS = 32
NUM_LOGPROBS = 5

# In float32, the largest gap between two logprobs.
FLOAT32_LIMIT = 0.01
# In half precision, how much rounding moves a logprob depends on the model. So the limits on the
# mean and the largest gap are these multiples of what rounding does to the reference model itself.
MEAN_ROUNDINGS = 2.5
LARGEST_ROUNDINGS = 10
# Quantized activations, or an expert chosen at a near tie, move a few tokens far. Most must stay close.
APPROXIMATE_LIMIT = 0.5
APPROXIMATE_QUANTILE = 0.9


@dataclass(frozen=True)
class Reply:
    decoded: DecodedReply
    logprobs: list[dict[int, Logprob]]
    text: str


@dataclass(frozen=True)
class Logprobs:
    """The logprobs of the tokens that the engine reported, as [reply token, candidate]."""

    values: Tensor
    best: Tensor  # [reply token]: of the likeliest token of all

    def gaps_to(self, other: "Logprobs") -> Tensor:
        best_gaps = (self.best - other.best).abs()
        return torch.cat([(self.values - other.values).abs(), best_gaps[:, None]], 1)


Steps = list[tuple[Reply, list[DenoisingStep]]]


def check_logprobs(llm: LLM) -> list[Verdict]:
    model_config = llm.model_config
    load_config = llm.llm_engine.vllm_config.load_config
    num_weights = Network.of(model_config.hf_config).stored_weights
    device = machine.device_for_a_copy(num_weights * model_config.dtype.itemsize)
    reference = load_reference_model(model_config, torch.float32, device, load_config)
    config = reference.config

    replies = _generate(llm, config, dual_cache=False)
    steps = [(reply, list(denoising_steps(reply.decoded, config))) for reply in replies]
    rounding = _rounding_gaps(llm, reference, steps)
    expected = _replay(steps, config, lambda: step_logits(reference, dual_cache=False))
    verdicts = [
        _judge(llm, "against the reference model, with no cache", steps, expected, rounding)
    ]

    if config.attention is AttentionKind.BIDIRECTIONAL:
        replies = _generate(llm, config, dual_cache=True)
        dual_steps = [(reply, list(denoising_steps(reply.decoded, config))) for reply in replies]
        expected = _replay(dual_steps, config, lambda: step_logits(reference, dual_cache=True))
        verdicts.append(
            _judge(llm, "cache=dual against the reference model", dual_steps, expected, rounding)
        )

    reference.weights.clear()  # Makes room for transformers' copy.
    dtype = (
        matmul_dtype(model_config.dtype, device.type)
        if float32_copies_fit(num_weights)
        else model_config.dtype
    )
    longest_reply, its_steps = steps[-1]
    one_step = [(longest_reply, [max(its_steps, key=lambda step: len(step.reply_indices))])]
    try:
        model = TransformersModel(model_config, load_config, dtype, device)
        expected = _replay(one_step, config, lambda: model.step_logits)
    except CannotCompareError as reason:
        return [*verdicts, Verdict(Status.SKIPPED, f"against transformers: {reason}")]
    if rounding is not None and dtype != torch.float32:
        rounding = rounding * 2**0.5  # Both sides round.
    return [
        *verdicts,
        _judge(llm, "one forward pass against transformers", one_step, expected, rounding),
    ]


def _generate(llm: LLM, config: ReferenceConfig, dual_cache: bool) -> list[Reply]:
    options: dict[str, Any] = {"decode_order": True, "end_tokens": "plain"}
    if config.attention is AttentionKind.BIDIRECTIONAL:
        block_length = MIN_REPLY_TOKENS // 2
        options |= {"rule": "quota", "steps": 2, "suffix": 0, "refresh_interval": 1, "guidance": 0}
        options["cache"] = "dual" if dual_cache else "none"
    else:
        block_length = get_server_options(llm.llm_engine.vllm_config).defaults.block_length
        options |= {"rule": "threshold", "threshold": 0.1, "sub_block_cache": False}
    options["block_length"] = block_length

    tokenizer = llm.get_tokenizer()
    prompts = []
    params = []
    for question in QUESTIONS:
        if tokenizer.chat_template:
            chat = [{"role": "user", "content": question}]
            token_ids = tokenizer.apply_chat_template(
                chat, add_generation_prompt=True, return_dict=False
            )
        else:
            token_ids = tokenizer.encode(question)
        room = llm.model_config.max_model_len - MIN_REPLY_TOKENS - 2 * block_length
        token_ids = token_ids[-max(room, 1) :]
        num_tail_tokens = len(token_ids) - config.first_block_start(len(token_ids), block_length)
        num_blocks = max(MIN_REPLY_TOKENS // block_length, 2)
        prompts.append({"prompt_token_ids": token_ids})
        params.append(
            SamplingParams(
                temperature=0,
                max_tokens=num_blocks * block_length - num_tail_tokens,
                ignore_eos=True,
                logprobs=NUM_LOGPROBS,
                skip_reading_prefix_cache=True,
                extra_args=options,
            )
        )

    replies = []
    for output in llm.generate(prompts, params, use_tqdm=False):
        (completion,) = output.outputs
        if completion.finish_reason == "error":
            raise ValueError(f"a request failed: {completion.stop_reason}")
        decoded = DecodedReply(
            output.prompt_token_ids,
            list(completion.token_ids),
            completion.decode_order,
            block_length,
        )
        replies.append(Reply(decoded, completion.logprobs, completion.text))
    return replies


def _reported(reply: Reply, index: int) -> list[int]:
    """The token that the engine chose, and then its next best."""
    return list(reply.logprobs[index])[:NUM_LOGPROBS]


def _engine_logprobs(steps: Steps) -> Logprobs:
    rows = [
        [reply.logprobs[index][token_id].logprob for token_id in _reported(reply, index)]
        for reply, its_steps in steps
        for step in its_steps
        for index in step.reply_indices
    ]
    values = torch.tensor(rows)
    return Logprobs(values, best=values[:, 0])


def _replay(
    steps: Steps,
    config: ReferenceConfig,
    start_reply: Callable[[], Callable[[DenoisingStep], Tensor]],
) -> Logprobs:
    values = []
    best = []
    for reply, its_steps in steps:
        compute_logits = start_reply()
        for step in its_steps:
            logprobs = compute_logits(step).log_softmax(-1)
            token_ids = torch.tensor([_reported(reply, index) for index in step.reply_indices])
            values.append(logprobs.gather(1, token_ids))
            logprobs[:, config.mask_token_id] = -torch.inf  # It is never chosen.
            best.append(logprobs.amax(-1))
    return Logprobs(torch.cat(values), torch.cat(best))


def _rounding_gaps(llm: LLM, reference: ReferenceModel, steps: Steps) -> Tensor | None:
    """How far the engine's dtype moves the reference model's own logprobs."""
    dtype = llm.model_config.dtype
    if dtype == torch.float32 or _is_approximate(llm):
        return None
    exact = _replay(steps, reference.config, lambda: step_logits(reference, dual_cache=False))
    rounded = _replay(
        steps, reference.config, lambda: step_logits(reference.rounding_to(dtype), dual_cache=False)
    )
    return rounded.gaps_to(exact)


def _is_approximate(llm: LLM) -> bool:
    model_config = llm.model_config
    if model_config.quantization or llm.llm_engine.vllm_config.cache_config.cache_dtype != "auto":
        return True
    return model_config.is_moe and model_config.dtype != torch.float32


def _judge(
    llm: LLM, title: str, steps: Steps, expected: Logprobs, rounding: Tensor | None
) -> Verdict:
    gaps = _engine_logprobs(steps).gaps_to(expected)
    measures: Iterable[tuple[str, Tensor, float]]
    if _is_approximate(llm):
        chosen_gaps = gaps[:, [0, -1]]
        measures = [
            (
                f"{APPROXIMATE_QUANTILE:.0%} quantile",
                chosen_gaps.quantile(APPROXIMATE_QUANTILE),
                APPROXIMATE_LIMIT,
            )
        ]
    elif rounding is None:
        measures = [("largest", gaps.max(), FLOAT32_LIMIT)]
    else:
        measures = [
            ("mean", gaps.mean(), MEAN_ROUNDINGS * float(rounding.mean())),
            ("largest", gaps.max(), LARGEST_ROUNDINGS * float(rounding.max())),
        ]
    passed = all(gap <= limit for _, gap, limit in measures)
    figures = ", ".join(f"{name} {gap:.4f} (limit {limit:.4f})" for name, gap, limit in measures)
    first_reply = steps[0][0].text[:60]
    return Verdict(
        Status.of(passed),
        f"{title}: logprob gaps over {len(gaps)} tokens: {figures}; first reply {first_reply!r}",
    )
