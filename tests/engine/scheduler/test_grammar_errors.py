"""An exception in one request's grammar fails that request, and the engine goes on."""

from unittest import mock

import pytest
from prompts import greedy_params, random_prompt
from vllm.sampling_params import StructuredOutputsParams


@pytest.mark.parametrize(
    "target",
    [
        "vllm.v1.structured_output.StructuredOutputManager.grammar_bitmask",
        "vllm_blockserve.compat.tokens_that_fit_grammar",
        "vllm.v1.structured_output.StructuredOutputManager.accept_tokens",
    ],
    ids=["before the pass", "after the pass", "on the finalized tokens"],
)
def test_a_grammar_that_raises_fails_its_request_alone(llada, target):
    prompt = random_prompt(9)
    expected = llada.generate_one(prompt, greedy_params(16))
    regex = StructuredOutputsParams(regex=r"( \d+)+")
    constrained = greedy_params(16, {"threshold": 0}, structured_outputs=regex, ignore_eos=False)

    with mock.patch(target, side_effect=RuntimeError("planted")):
        failed, neighbour = llada.generate_outputs([prompt] * 2, [constrained, greedy_params(16)])

    assert failed.finish_reason == "error"
    assert failed.stop_reason == "RuntimeError: planted"
    assert list(neighbour.token_ids) == expected
