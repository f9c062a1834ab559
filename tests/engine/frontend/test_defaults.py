"""A server's defaults and vLLM's own, where they meet a request or each other."""

import pickle

import pytest
from engine_harness import Engine
from logs import record_warnings
from prompts import greedy_params, random_prompt
from toys import END_OF_TURN, reference_outputs, toy_path
from vllm import EngineArgs, SamplingParams
from vllm.sampling_params import RepetitionDetectionParams, StructuredOutputsParams

from vllm_blockserve.frontend.preprocessing import RequestPreprocessor

CONTINUATION = [9, 10, 11, 12]


def warnings_at_start_up(family, options, **engine_args):
    args = EngineArgs(
        model=str(toy_path(family)), additional_config={"blockserve": options}, **engine_args
    )
    with record_warnings() as warnings:
        args.create_engine_config()
    return [warning for warning in warnings if "has no effect" in warning]


@pytest.mark.parametrize(
    ("family", "options", "engine_args", "message"),
    [
        ("llada", {"steps": 8}, {}, "default steps=8 has no effect under rule='threshold'"),
        ("sdar", {"samples": 8}, {}, "default samples=8 has no effect for SDAR"),
        (
            "llada",
            {},
            {"override_generation_config": {"top_k": 5}},
            "default top_k=5 has no effect at the default temperature of 0",
        ),
    ],
)
def test_a_default_with_no_effect_is_said_at_start_up(family, options, engine_args, message):
    (warning,) = warnings_at_start_up(family, options, **engine_args)

    assert message in warning


def test_defaults_that_apply_get_no_warning():
    assert warnings_at_start_up("llada", {"rule": "quota", "steps": 8, "samples": 8}) == []


# The temperature


def test_a_copy_that_has_lost_its_unset_temperature_gets_one_warning(llada):
    copied = pickle.loads(pickle.dumps(SamplingParams(max_tokens=1)))

    with record_warnings() as warnings:
        llada.generate([[1], [1]], copied)

    (warning,) = warnings
    assert "set temperature=0" in warning


@pytest.mark.parametrize("fields", [{}, {"temperature": 0}, {"temperature": 0.5}, {"seed": 1}])
def test_a_temperature_that_is_not_in_doubt_gets_no_warning(llada, fields):
    with record_warnings() as warnings:
        llada.generate_one([1], SamplingParams(max_tokens=1, **fields))

    assert warnings == []


# Scoring


def score(engine, **fields):
    params = SamplingParams(logprobs=0, extra_args={"continuation": CONTINUATION}, **fields)
    (output,) = engine.generate_outputs([[1, 9]], params)
    return output.cumulative_logprob


@pytest.mark.parametrize(
    "fields",
    [
        {"temperature": 0},
        {"temperature": 1, "top_p": 1, "top_k": -1, "frequency_penalty": 0},
        {"temperature": 0.7, "n": 2},
        {"stop_token_ids": [END_OF_TURN, CONTINUATION[-1]]},
        {"repetition_detection": RepetitionDetectionParams(max_pattern_size=2, min_count=2)},
    ],
    ids=str,
)
def test_harmless_parameters_leave_a_score_as_it_is(llada, fields):
    assert score(llada, **fields) == pytest.approx(score(llada))


def test_the_servers_sampling_defaults_leave_a_score_as_it_is(llada, monkeypatch):
    expected = score(llada)
    defaults = {"temperature": 0.7, "top_k": 20, "repetition_penalty": 1.1, "presence_penalty": 1}
    processor = llada.llm.llm_engine.input_processor
    monkeypatch.setattr(processor.model_config, "override_generation_config", defaults)
    preprocessor = RequestPreprocessor(processor.vllm_config, processor.tokenizer)
    monkeypatch.setattr(processor, "blockserve_preprocessor", preprocessor)

    assert score(llada, **defaults) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"drop top_k=5 \("):
        score(llada, **defaults | {"top_k": 5})


# Editing


@pytest.fixture(scope="module")
def editing_engine():
    options = {"editing_threshold": 0, "drafts": 0}
    return Engine(toy_path("llada2"), enforce_eager=True, additional_config={"blockserve": options})


@pytest.mark.parametrize(
    "options",
    [None, {"editing_threshold": None}, {"editing_threshold": 1}, {"max_post_steps": 0}],
    ids=str,
)
def test_a_grammar_overrides_default_editing(editing_engine, options):
    choice = StructuredOutputsParams(choice=["It is Lima."])
    params = SamplingParams(max_tokens=32, structured_outputs=choice, extra_args=options)

    (output,) = editing_engine.generate_outputs([random_prompt(9)], params)

    assert output.text == "It is Lima."


def test_bad_words_override_default_editing(editing_engine):
    prompt = random_prompt(9)
    first_token_id = editing_engine.generate_one(prompt, greedy_params(8))[0]
    word = editing_engine.llm.get_tokenizer().decode([first_token_id])

    token_ids = editing_engine.generate_one(prompt, greedy_params(8, bad_words=[word]))

    assert first_token_id not in token_ids


def test_a_request_cannot_ask_for_both_edits_and_a_constraint(editing_engine):
    params = greedy_params(8, {"editing_threshold": 0.5}, bad_words=["fox"])

    with pytest.raises(ValueError, match="bad_words is not supported with editing_threshold"):
        editing_engine.generate_one([1], params)


@pytest.mark.parametrize("off", ["none", False])
def test_a_request_can_switch_default_editing_off(editing_engine, off):
    cases = reference_outputs("llada2")[:4]
    expected = [case["tokens"] for case in cases]
    without_editing = [
        case | {"options": case["options"] | {"editing_threshold": off}} for case in cases
    ]

    assert editing_engine.generate_cases(without_editing) == expected
    assert editing_engine.generate_cases(cases) != expected
