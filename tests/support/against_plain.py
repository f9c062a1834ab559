"""An engine on the simulated GPU against the network in plain PyTorch."""

import pytest
import torch
from checks import failed_checks
from prompts import greedy_params, random_prompt
from toys import MASK
from vllm.platforms import current_platform

from vllm_blockserve.reference.loader import load_reference_model

ON = "full: on, and equal to the eager pass"
# For vLLM's Triton kernels, which are slow in the interpreter.
TINY = {"max_num_batched_tokens": 32, "max_model_len": 32, "max_num_seqs": 1}
needs_fp8 = pytest.mark.skipif(
    not current_platform.supports_fp8(), reason="this card has no FP8 arithmetic"
)


def assert_near_the_plain_network(engine):
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(ON)
    assert failed_checks(engine) == []


def assert_one_pass_of_the_plain_network(engine, within=0.02):
    (reply,) = engine.generate_outputs(
        [random_prompt(9)], greedy_params(8, {"block_length": 8, "threshold": 0}, logprobs=0)
    )
    plain = load_reference_model(engine.llm.model_config, torch.float32, torch.device("cpu"))
    ids = torch.tensor([random_prompt(9) + [MASK] * 8])
    logits = plain.compute_logits(plain.forward(ids, torch.arange(17)[None], ids >= 0, None, None))
    logprob, token = logits[0, 9 - plain.config.logit_shift].log_softmax(-1).max(-1)
    assert reply.token_ids[0] == token
    assert reply.logprobs[0][reply.token_ids[0]].logprob == pytest.approx(
        logprob.item(), abs=within
    )
