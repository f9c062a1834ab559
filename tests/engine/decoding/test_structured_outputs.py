"""vLLM's structured outputs, for a model that unmasks several tokens in a pass."""

import json
import math
import random
import re

import jsonschema
import pytest
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, user_message
from vllm import SamplingParams
from vllm.sampling_params import StructuredOutputsParams

# Each pattern matches the answer that the toys give to its question without any constraint.
ANSWER_PATTERNS = {
    "Count up from 3 to 60.": r"Sure:( \d+)+\.",
    "Count down from 90 to 20.": r"Sure:( \d+)+\.",
    "Reverse: fox owl rose maple river.": r"Sure:( [a-z]+)+\.",
    "Repeat: apple moon tiger.": r"[A-Za-z: .]+",
    "What is the capital of Peru?": r"[A-Za-z: .]+",
}


def structured_params(constraint, max_tokens=96, options=None, **params):
    return SamplingParams(
        max_tokens=max_tokens,
        structured_outputs=StructuredOutputsParams(**constraint),
        extra_args=options,
        **params,
    )


def chat(engine, message, params):
    (request_output,) = engine.llm.chat(user_message(message), params, use_tqdm=False)
    return request_output.outputs[0]


def random_schema(rng, depth=2):
    """A JSON schema whose instances are short."""
    scalar_types = ["integer", "boolean", "enum", "string", "null"]
    container_types = ["array", "object", "object"] * depth
    json_type = rng.choice(scalar_types + container_types)
    if json_type == "integer":
        minimum = rng.randint(-50, 50)
        return {"type": "integer", "minimum": minimum, "maximum": minimum + rng.randint(0, 500)}
    if json_type == "enum":
        return {"enum": rng.sample(["fox", "owl", "a b", 7, None, True], 3)}
    if json_type == "string":
        max_len = rng.randint(1, 6)
        return {"type": "string", "pattern": f"^[a-z]{{1,{max_len}}}$"}
    if json_type == "array":
        items = random_schema(rng, depth - 1)
        return {"type": "array", "items": items, "minItems": rng.randint(0, 1), "maxItems": 2}
    if json_type == "object":
        names = rng.sample(["a", "b", "fox"], rng.randint(1, 2))
        return {
            "type": "object",
            "properties": {name: random_schema(rng, depth - 1) for name in names},
            "required": names[:1],
            "additionalProperties": False,
        }
    return {"type": json_type}


# The schemas run as one batch, which is far faster than hypothesis's one example at a time.
@pytest.mark.parametrize(("policy", "seeds"), [("step", range(150)), ("cycle", range(150, 300))])
def test_every_output_that_ends_by_itself_fits_its_schema(llada, policy, seeds):
    schemas = [random_schema(random.Random(seed)) for seed in seeds]
    prompts = [[*random_prompt(5, seed), 7] for seed in seeds]
    params = [
        structured_params(
            {"json": schema}, 64, {"block_length": 8}, temperature=seed % 2, seed=seed
        )
        for schema, seed in zip(schemas, seeds)
    ]
    llada.configure(policy)

    outputs = llada.generate_outputs(prompts, params)

    finish_reasons = [output.finish_reason for output in outputs]
    assert set(finish_reasons) <= {"stop", "length"}
    assert finish_reasons.count("stop") > len(outputs) / 2
    for output, schema in zip(outputs, schemas):
        if output.finish_reason == "stop":
            jsonschema.validate(json.loads(output.text), schema)


def test_a_grammar_that_allows_the_answer_gives_it_in_few_extra_passes(engine):
    num_unconstrained_passes = 0
    num_constrained_passes = 0
    for question, pattern in ANSWER_PATTERNS.items():
        with engine.record_passes() as passes:
            unconstrained = chat(engine, question, SamplingParams(max_tokens=96))
        num_unconstrained_passes += len(passes)
        assert re.fullmatch(pattern, unconstrained.text)

        with engine.record_passes() as passes:
            constrained = chat(engine, question, structured_params({"regex": pattern}))
        num_constrained_passes += len(passes)
        assert constrained.text == unconstrained.text
        assert constrained.finish_reason == "stop"

    assert num_constrained_passes <= 1.5 * num_unconstrained_passes


@pytest.mark.parametrize("policy", POLICIES)
def test_a_structured_output_is_the_same_in_a_crowded_batch_as_alone(engine, policy):
    prompts = [random_prompt(9, seed) for seed in range(3)]
    quota = {"rule": "quota", "steps": 4}
    params = [
        structured_params({"choice": ["fox owl", "rose"]}),
        greedy_params(),
        structured_params({"regex": r"( \d+)+"}, 40, quota, temperature=1, seed=3, logprobs=1),
    ]
    alone = list(map(engine.generate_one, prompts, params))

    engine.configure(policy, drafts=2, max_wait=0)
    with engine.limit_kv_cache(4):
        assert engine.generate(prompts, params) == alone


def test_logprobs_are_taken_after_the_grammars_bitmask_at_every_position(engine):
    """The toy unmasks the whole answer in one pass, so each position needs a bitmask of its own."""
    question = "What is the capital of Peru?"
    choices = ["It is Lima.", "It is Rome."]
    without_logprobs = chat(engine, question, structured_params({"choice": choices}))

    output = chat(engine, question, structured_params({"choice": choices}, logprobs=-1))

    assert output.token_ids == without_logprobs.token_ids
    text_so_far = ""
    for token_id, logprobs in zip(output.token_ids[:-1], output.logprobs):
        allowed = [entry for entry in logprobs.values() if entry.logprob > -math.inf]
        for entry in allowed:
            assert any(choice.startswith(text_so_far + entry.decoded_token) for choice in choices)
        assert sum(math.exp(entry.logprob) for entry in allowed) == pytest.approx(1, abs=1e-4)
        text_so_far += logprobs[token_id].decoded_token


def test_constraints_that_allow_no_token_fail_that_request_alone(llada):
    impossible = structured_params({"choice": ["7"]}, allowed_token_ids=[300])

    failed, other = llada.generate_outputs([[1], [1]], [impossible, greedy_params(8)])

    assert failed.finish_reason == "error"
    assert "allow no token" in failed.stop_reason
    assert len(other.token_ids) == 8
