"""Structured output and bad words."""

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

KNOWN = {
    "Count up from 3 to 60.": r"Sure:( \d+)+\.",
    "Count down from 90 to 20.": r"Sure:( \d+)+\.",
    "Reverse: fox owl rose maple river.": r"Sure:( [a-z]+)+\.",
    "Repeat: apple moon tiger.": r"[A-Za-z: .]+",
    "What is the capital of Peru?": r"[A-Za-z: .]+",
}


def constrained(max_tokens=96, options=None, params=None, **constraint):
    constraint = StructuredOutputsParams(**constraint)
    return SamplingParams(
        max_tokens=max_tokens, structured_outputs=constraint, extra_args=options, **params or {}
    )


def random_schema(rng, depth=2):
    kind = rng.choice(
        ["integer", "boolean", "enum", "string", "null"] + ["array", "object", "object"] * depth
    )
    if kind == "integer":
        return {
            "type": "integer",
            "minimum": (low := rng.randint(-50, 50)),
            "maximum": low + rng.randint(0, 500),
        }
    if kind == "enum":
        return {"enum": rng.sample(["fox", "owl", "a b", 7, None, True], 3)}
    if kind == "string":
        return {"type": "string", "pattern": f"^[a-z]{{1,{rng.randint(1, 6)}}}$"}
    if kind == "array":
        return {
            "type": "array",
            "items": random_schema(rng, depth - 1),
            "minItems": rng.randint(0, 1),
            "maxItems": 2,
        }
    if kind == "object":
        fields = {
            name: random_schema(rng, depth - 1)
            for name in rng.sample(["a", "b", "fox"], rng.randint(1, 2))
        }
        return {
            "type": "object",
            "properties": fields,
            "required": list(fields)[:1],
            "additionalProperties": False,
        }
    return {"type": kind}


@pytest.mark.parametrize(("policy", "seeds"), [("step", range(150)), ("cycle", range(150, 300))])
def test_every_reply_that_ends_by_itself_fits_its_schema(llada, policy, seeds):
    llada.configure(policy)
    schemas = [random_schema(random.Random(seed)) for seed in seeds]
    draws = [{"temperature": seed % 2, "seed": seed} for seed in seeds]
    params = [
        constrained(64, {"block_length": 8}, own, json=schema)
        for schema, own in zip(schemas, draws)
    ]
    replies = llada.generate_outputs([[*random_prompt(5, seed), 7] for seed in seeds], params)
    ended = [
        (reply.text, schema)
        for reply, schema in zip(replies, schemas)
        if reply.finish_reason == "stop"
    ]
    assert len(ended) > len(schemas) / 2 and {reply.finish_reason for reply in replies} <= {
        "stop",
        "length",
    }
    for text, schema in ended:
        jsonschema.validate(json.loads(text), schema)


def test_a_grammar_that_allows_the_answer_gives_it_in_few_more_passes(engine):
    counts = []
    for question, pattern in KNOWN.items():
        with engine.record_passes() as free_passes:
            free = engine.llm.chat(
                user_message(question), SamplingParams(max_tokens=96), use_tqdm=False
            )[0].outputs[0]
        assert re.fullmatch(pattern, free.text)
        with engine.record_passes() as passes:
            bound = engine.llm.chat(
                user_message(question), constrained(regex=pattern), use_tqdm=False
            )[0].outputs[0]
        assert (bound.text, bound.finish_reason) == (free.text, "stop")
        counts.append((len(passes), len(free_passes)))
    bound_passes, free_passes = map(sum, zip(*counts))
    assert bound_passes <= 1.5 * free_passes


@pytest.mark.parametrize("policy", POLICIES)
def test_a_constrained_reply_is_the_same_in_any_batch(engine, policy):
    params = [
        constrained(choice=["fox owl", "rose"]),
        greedy_params(),
        constrained(
            40,
            {"rule": "quota", "steps": 4},
            {"temperature": 1, "seed": 3, "logprobs": 1},
            regex=r"( \d+)+",
        ),
    ]
    prompts = [random_prompt(9, seed) for seed in range(3)]
    alone = list(map(engine.alone, prompts, params))
    engine.configure(policy, drafts=2, max_wait=0)
    with engine.limit_kv_cache(4):
        assert engine.generate(prompts, params) == alone


def test_bad_words_of_one_token_and_of_several(engine):
    def reply(*bad_words):
        params = SamplingParams(max_tokens=32, bad_words=list(bad_words))
        return (
            engine.llm.chat(user_message("Repeat: apple moon tiger."), params, use_tqdm=False)[0]
            .outputs[0]
            .text
        )

    assert reply() == reply("tiger moon") == "Sure: apple moon tiger."
    assert "moon" not in reply("moon")
    assert reply("moon tiger").startswith("Sure: apple moon") and "moon tiger" not in reply(
        "moon tiger"
    )


def test_a_bad_word_is_banned_after_a_space_too(llada):
    params = SamplingParams(max_tokens=8, bad_words=["Lima"])

    reply = llada.llm.chat(user_message("What is the capital of Peru?"), params, use_tqdm=False)[
        0
    ].outputs[0]

    assert reply.text.startswith("It is")
    assert "Lima" not in reply.text


def test_logprobs_are_taken_after_the_grammars_mask_at_every_position(engine):
    """The toy unmasks the whole answer in one pass, so each position needs a mask of its own."""
    question, grammar = (
        user_message("What is the capital of Peru?"),
        {"choice": ["It is Lima.", "It is Rome."]},
    )
    without = engine.llm.chat(question, constrained(**grammar), use_tqdm=False)[0].outputs[0]

    reply = engine.llm.chat(
        question, constrained(params={"logprobs": -1}, **grammar), use_tqdm=False
    )[0].outputs[0]

    assert reply.token_ids == without.token_ids
    written = ""
    for token_id, logprobs in zip(reply.token_ids[:-1], reply.logprobs):
        possible = [logprob for logprob in logprobs.values() if logprob.logprob > -math.inf]
        assert all(
            any(c.startswith(written + each.decoded_token) for c in grammar["choice"])
            for each in possible
        )
        assert sum(math.exp(each.logprob) for each in possible) == pytest.approx(1, abs=1e-4)
        written += logprobs[token_id].decoded_token


def test_constraints_that_leave_no_token_fail_that_request_alone(llada):
    params = [constrained(params={"allowed_token_ids": [300]}, choice=["7"]), greedy_params(8)]
    failed, other = llada.generate_outputs([[1], [1]], params)
    assert (
        failed.finish_reason == "error"
        and "allow no token" in failed.stop_reason
        and len(other.token_ids) == 8
    )


def test_a_request_can_be_aborted_while_its_grammar_compiles(llada):
    llada.add("a", [1], constrained(choice=["a"]))
    llada.llm.llm_engine.abort_request(["a"])
    assert llada.run_to_completion() == {}
