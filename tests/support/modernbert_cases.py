"""Tests of ModernBERT for any device. A module that imports them gives the `modernbert` fixture."""

import itertools

import pytest
import torch
from engine_harness import POLICIES
from masked_lm import WINDOW_RADIUS, fill_with_transformers, one_token_a_pass, with_holes
from prompts import greedy_params, random_prompt
from toys import MASK
from transformers import AutoModelForMaskedLM

from vllm_blockserve.reference.loader import load_reference_model

BLOCK_LENGTH = 8
SCORED_TOKEN_ID = 9


def transformers_model(engine):
    return AutoModelForMaskedLM.from_pretrained(engine.llm.model_config.model)


def decode_with_dense_cache(reference, prompt, num_tokens, cache, suffix):
    """Fast-dLLM's decoding loop on the reference model, with one token unmasked in each pass."""
    sequence = torch.tensor(prompt + [MASK] * num_tokens)
    for block_start in range(len(prompt), len(sequence), BLOCK_LENGTH):
        block = slice(block_start, block_start + BLOCK_LENGTH)
        seq_len = len(sequence)
        if suffix != "full":
            seq_len = min(block.stop + suffix, seq_len)
        # What the steps after a block's first compute again. None is the whole sequence.
        recomputed = {"dual": block, "prefix": slice(block_start, seq_len), "none": None}[cache]

        kv_cache = {}
        while MASK in sequence[block]:
            write_at = recomputed if kv_cache else None
            positions = torch.arange(seq_len)[write_at or slice(None)]
            hidden_states = reference.forward(
                input_ids=sequence[None, positions],
                positions=positions[None],
                attention_mask=torch.ones(1, seq_len, dtype=torch.bool),
                kv_cache=kv_cache,
                write_at=write_at,
            )
            is_in_block = (positions >= block.start) & (positions < block.stop)
            logits = reference.compute_logits(hidden_states[0, is_in_block])
            _unmask_best(sequence[block], logits)
    return sequence[len(prompt) :].tolist()


def _unmask_best(block, logits):
    probabilities = logits.softmax(-1)
    probabilities[:, MASK] = 0
    confidences, token_ids = probabilities.max(-1)
    best = confidences.masked_fill(block != MASK, -1).argmax()
    block[best] = token_ids[best]


def _score_one_token(engine, prompt, **options):
    params = greedy_params(1, {"continuation": [SCORED_TOKEN_ID], **options}, logprobs=0)
    (reply,) = engine.generate_outputs([prompt], params)
    return reply.cumulative_logprob


@pytest.mark.parametrize(("policy", "drafts"), [*((policy, 0) for policy in POLICIES), ("step", 3)])
def test_holes_are_filled_as_transformers_fills_them(modernbert, policy, drafts):
    prompt_len = 2
    lengths = [WINDOW_RADIUS - 1, 2 * WINDOW_RADIUS + 1, 50]
    sequences = [with_holes(random_prompt(length, seed=length), every=5) for length in lengths]
    prompts = [sequence[:prompt_len] for sequence in sequences]
    params = [
        greedy_params(len(sequence), one_token_a_pass(sequence[prompt_len:]))
        for sequence in sequences
    ]
    modernbert.configure(policy, drafts=drafts)

    replies = modernbert.generate(prompts, params)

    model = transformers_model(modernbert)
    filled = [fill_with_transformers(model, sequence) for sequence in sequences]
    assert replies == [sequence[prompt_len:] for sequence in filled]


def test_the_window_is_right_under_every_cache_and_suffix_in_one_batch(modernbert):
    model_config = modernbert.llm.model_config
    reference = load_reference_model(model_config, torch.float32, torch.device("cpu"))
    num_tokens = 3 * BLOCK_LENGTH
    settings = itertools.product(["dual", "prefix", "none"], [0, WINDOW_RADIUS // 2, "full"])
    prompts = []
    params = []
    expected = []
    for index, (cache, suffix) in enumerate(settings):
        prompt = random_prompt(3 + 4 * index, seed=index)
        options = {"block_length": BLOCK_LENGTH, "rule": "quota", "cache": cache, "suffix": suffix}
        prompts.append(prompt)
        params.append(greedy_params(num_tokens, options))
        expected.append(decode_with_dense_cache(reference, prompt, num_tokens, cache, suffix))

    assert modernbert.generate(prompts, params) == expected


def test_the_likelihood_of_one_token_is_its_logprob_in_transformers(modernbert):
    prompt = random_prompt(30)
    logits = transformers_model(modernbert)(torch.tensor([[*prompt, MASK]])).logits[0, -1]
    expected = logits.log_softmax(-1)[SCORED_TOKEN_ID].item()

    assert _score_one_token(modernbert, prompt) == pytest.approx(expected, abs=1e-3)


def test_guidance_combines_the_logits_of_transformers(modernbert):
    guidance = 2
    prompt = random_prompt(20)
    input_ids = torch.tensor([[*prompt, MASK], [MASK] * (len(prompt) + 1)])
    conditional, unconditional = transformers_model(modernbert)(input_ids).logits[:, -1]
    logits = unconditional + (guidance + 1) * (conditional - unconditional)
    expected = logits.log_softmax(-1)[SCORED_TOKEN_ID].item()

    logprob = _score_one_token(modernbert, prompt, guidance=guidance)

    assert logprob == pytest.approx(expected, abs=1e-3)
