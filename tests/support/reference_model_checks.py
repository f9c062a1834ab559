"""Comparisons of an engine on the simulated GPU with the reference model."""

import pytest
import torch
from checks import failed_checks
from prompts import greedy_params, random_prompt
from toys import MASK
from vllm.platforms import current_platform

from vllm_blockserve.reference.loader import load_reference_model

# How the worker's report on its CUDA graphs ends if the full graphs have passed their check.
FULL_GRAPHS_ON = "full: on, and equal to the eager pass"
# Engine arguments for tests that run vLLM's Triton kernels, which are slow in the interpreter.
TINY_ENGINE_ARGS = {"max_num_batched_tokens": 32, "max_model_len": 32, "max_num_seqs": 1}

needs_fp8 = pytest.mark.skipif(
    not current_platform.supports_fp8(), reason="this GPU has no FP8 arithmetic"
)


def assert_matches_reference_model(engine):
    """The engine uses its full CUDA graphs, and passes `blockserve check`'s test of logprobs."""
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(FULL_GRAPHS_ON)
    assert failed_checks(engine) == []


def assert_one_pass_matches_reference_model(engine, atol=0.02):
    """A single pass gives the reference model's first token, and its logprob to a tolerance."""
    prompt = random_prompt(9)
    block_length = 8
    options = {"block_length": block_length, "threshold": 0}
    (output,) = engine.generate_outputs([prompt], greedy_params(block_length, options, logprobs=0))
    token_id = output.token_ids[0]

    model = load_reference_model(engine.llm.model_config, torch.float32, torch.device("cpu"))
    input_ids = torch.tensor([prompt + [MASK] * block_length])
    positions = torch.arange(input_ids.shape[1])[None]
    attention_mask = torch.ones_like(input_ids, dtype=torch.bool)
    logits = model.compute_logits(model.forward(input_ids, positions, attention_mask, None, None))
    expected_logprobs = logits[0, len(prompt) - model.config.logit_shift].log_softmax(-1)
    expected_logprob, expected_token_id = expected_logprobs.max(-1)

    assert token_id == expected_token_id
    logprob = output.logprobs[0][token_id].logprob
    assert logprob == pytest.approx(expected_logprob.item(), abs=atol)
