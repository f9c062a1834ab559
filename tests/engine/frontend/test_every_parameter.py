"""Every field of the installed vLLM's `SamplingParams` has an effect or an error, in every mode."""

import math
from typing import Any, NamedTuple

import pytest
from logs import record_warnings
from prompts import greedy_params, random_prompt, token_prompt
from toys import END_OF_TURN, MASK
from vllm import SamplingParams
from vllm.sampling_params import (
    RepetitionDetectionParams,
    RequestOutputKind,
    StructuredOutputsParams,
)

from vllm_blockserve.frontend.scoring_validation import GENERATION_ONLY_PARAMS
from vllm_blockserve.frontend.validation import REJECTED_PARAMS

FIELDS = [name for name in SamplingParams.__struct_fields__ if not name.startswith("_")]
PROMPT = [1, 9]
SPECIAL = 2  # A special token that ends nothing.
A, B, C = 500, 501, 502
# The model predicts these at every position.
PROBABILITIES = {A: 0.4, B: 0.3, C: 0.1, SPECIAL: 0.2}
TEXT_OF_A = object()  # Stands for a list of A's text, which needs the tokenizer.

ONE_TOKEN_PER_PASS = {"block_length": 8, "threshold": 1.0}
MODES = {
    "generation": ONE_TOKEN_PER_PASS,
    "infilling": ONE_TOKEN_PER_PASS | {"template": [MASK] * 11 + [B] + [MASK] * 12},
    "likelihood": {"continuation": [A, B, A, A, SPECIAL, C, A, B, C], "samples": 3},
}
BASE_PARAMS = {"max_tokens": 24, "temperature": 1.0, "seed": 0, "logprobs": 0}


class Change(NamedTuple):
    value: Any
    beside: dict | None = None  # What the field needs to show its effect. The baseline has it too.


WANTS_TO_END = {"logit_bias": {END_OF_TURN: 100}}
CHANGES = {
    "n": Change(2),
    "presence_penalty": Change(2.0),
    "frequency_penalty": Change(2.0),
    "repetition_penalty": Change(5.0),
    "temperature": Change(0.1),
    "watermarking": Change(True),
    "top_p": Change(0.5),
    "top_k": Change(2),
    "min_p": Change(0.6),
    "seed": Change(1),
    "stop": Change(TEXT_OF_A),
    "stop_token_ids": Change([A]),
    "ignore_eos": Change(True, WANTS_TO_END),
    "max_tokens": Change(5),
    "min_tokens": Change(5, WANTS_TO_END),
    "logprobs": Change(2),
    "prompt_logprobs": Change(0),
    "prompt_logprob_token_ids": Change([[A]]),
    "prompt_logprob_start": Change(0),
    "logprob_token_ids": Change([C], {"logprobs": 1}),
    "flat_logprobs": Change(True),
    "detokenize": Change(False),
    "skip_special_tokens": Change(False),
    "spaces_between_special_tokens": Change(False),
    "include_stop_str_in_output": Change(True, {"stop": TEXT_OF_A}),
    "output_kind": Change(RequestOutputKind.DELTA),
    "stream_interval": Change(12, {"output_kind": RequestOutputKind.DELTA}),
    "skip_clone": Change(True),
    "output_text_buffer_length": Change(3),
    "structured_outputs": Change(StructuredOutputsParams(choice=["It is Lima."])),
    "logit_bias": Change({C: 10}),
    "allowed_token_ids": Change([C]),
    "extra_args": Change({"end_tokens": "never", "block_length": 2}),
    "bad_words": Change(TEXT_OF_A),
    "skip_reading_prefix_cache": Change(True),
    "thinking_token_budget": Change(5),
    "repetition_detection": Change(RepetitionDetectionParams(max_pattern_size=2, min_count=2)),
    "routed_experts_prompt_start": Change(1),
    "trace_decode_token_ids": Change([A]),
}

# These would not show in a reply under any sampler. vLLM's own code must get them as they were set.
LEFT_TO_VLLM = {
    "skip_clone": MODES,  # It only saves a copy.
    "output_text_buffer_length": MODES,  # It is no input: vLLM derives it from `stop`.
    "spaces_between_special_tokens": MODES,  # A byte-level tokenizer puts none there.
    "skip_reading_prefix_cache": MODES,  # LLaDA has no such cache. SDAR has a test below.
    "ignore_eos": ["infilling", "likelihood"],  # These never stop at an end token.
    "output_kind": ["likelihood"],  # A score is a single output.
    "stream_interval": ["likelihood"],
}
# A released version gave the right score beside these, so they get a warning and no error.
NEEDLESS = {"min_tokens": ["likelihood"], "include_stop_str_in_output": ["likelihood"]}


@pytest.fixture
def model(llada):
    logits = {token_id: math.log(probability) for token_id, probability in PROBABILITIES.items()}
    with llada.constant_logits(logits, others=-60.0):
        yield llada


def make_params(engine, mode, fields):
    text_of_a = engine.llm.get_tokenizer().decode([A])
    fields = {name: [text_of_a] if value is TEXT_OF_A else value for name, value in fields.items()}
    fields["extra_args"] = MODES[mode] | fields.get("extra_args", {})
    return SamplingParams(**BASE_PARAMS | fields)


def observe(engine, params):
    """All that a caller sees of each streamed output."""
    engine.add("a", PROMPT, params)
    seen = []
    while engine.llm.llm_engine.has_unfinished_requests():
        seen += [repr(output.outputs) for output in engine.step()]
    return seen


def outcome_of(engine, mode, name):
    value = CHANGES[name].value
    beside = CHANGES[name].beside or {}
    if mode == "likelihood":
        beside = {key: beside[key] for key in beside if key not in GENERATION_ONLY_PARAMS}
    params = make_params(engine, mode, beside | {name: value})
    try:
        with record_warnings() as warnings:
            changed = observe(engine, params)
    except ValueError as error:
        names = value if name == "extra_args" else [name]
        assert any(each in str(error) for each in names), error
        return "error"
    if changed != observe(engine, make_params(engine, mode, beside)):
        return "effect"
    return "warning" if any(name in warning for warning in warnings) else "nothing"


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", FIELDS)
def test_a_parameter_has_an_effect_or_an_error(model, name, mode):
    assert name in CHANGES, "vLLM has a new parameter: decide what it does in each mode"
    if mode in LEFT_TO_VLLM.get(name, ()):
        params = make_params(model, mode, {name: CHANGES[name].value})
        processor = model.llm.llm_engine.input_processor
        request = processor.process_inputs("a", token_prompt(PROMPT), params, ("generate",))
        assert getattr(request.sampling_params, name) == CHANGES[name].value
        return

    outcome = outcome_of(model, mode, name)

    if mode in NEEDLESS.get(name, ()):
        assert outcome == "warning"
    elif name in REJECTED_PARAMS:
        assert outcome == "error"
    elif mode == "generation":
        assert outcome == "effect"
    else:
        assert outcome in ("effect", "error")


@pytest.mark.parametrize("name", [name for name in FIELDS if name != "seed"])
def test_a_parameter_that_is_not_rejected_leaves_a_score_as_it_is(model, name):
    (expected,) = model.generate_outputs([PROMPT], make_params(model, "likelihood", {}))
    params = make_params(model, "likelihood", {name: CHANGES[name].value})

    try:
        (output,) = model.generate_outputs([PROMPT], params)
    except ValueError:
        return

    assert output.cumulative_logprob == pytest.approx(expected.cumulative_logprob)


def test_a_request_can_skip_the_prefix_cache(engines):
    llm = engines("sdar").llm
    prompt = token_prompt(random_prompt(70))

    def num_cached_tokens(**params):
        (output,) = llm.generate(prompt, greedy_params(1, **params), use_tqdm=False)
        return output.num_cached_tokens

    num_cached_tokens()

    assert num_cached_tokens() == 64
    assert num_cached_tokens(skip_reading_prefix_cache=True) == 0
