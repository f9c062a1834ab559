"""The outlines backend, which by default can't roll back the tokens that were tried on it."""

import pytest
from engine_harness import Engine
from prompts import user_message
from toys import toy_path
from vllm import SamplingParams
from vllm.sampling_params import StructuredOutputsParams


@pytest.fixture(scope="module", params=["llada", "nemotron-diffusion"])
def outlines_engine(request):
    config = {"backend": "outlines"}
    return Engine(toy_path(request.param), enforce_eager=True, structured_outputs_config=config)


@pytest.mark.parametrize("logprobs", [None, 1])
def test_a_pass_may_unmask_many_constrained_tokens(outlines_engine, logprobs):
    regex = StructuredOutputsParams(regex=r"Sure:( \d+)+\.")
    params = SamplingParams(
        temperature=0, max_tokens=32, structured_outputs=regex, logprobs=logprobs
    )

    with outlines_engine.record_passes() as passes:
        (output,) = outlines_engine.llm.chat(
            user_message("Count up from 3 to 9."), params, use_tqdm=False
        )

    (reply,) = output.outputs
    assert reply.text == "Sure: 3 4 5 6 7 8 9."
    assert reply.finish_reason == "stop"
    assert len(passes) < len(reply.token_ids)
