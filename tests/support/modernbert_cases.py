"""What must hold for ModernBERT on any device. Test modules import these, and provide `modernbert`."""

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


def transformers_model(engine):
    return AutoModelForMaskedLM.from_pretrained(engine.llm.model_config.model)


@pytest.mark.parametrize(("policy", "drafts"), [*((policy, 0) for policy in POLICIES), ("step", 3)])
def test_holes_are_filled_as_transformers_fills_them(modernbert, policy, drafts):
    lengths = (WINDOW_RADIUS - 1, 2 * WINDOW_RADIUS + 1, 50)
    sequences = [with_holes(random_prompt(length, seed=length), every=5) for length in lengths]
    model = transformers_model(modernbert)
    modernbert.configure(policy, drafts=drafts)

    found = modernbert.generate(
        [sequence[:2] for sequence in sequences],
        [greedy_params(len(sequence), one_token_a_pass(sequence[2:])) for sequence in sequences],
    )

    assert found == [fill_with_transformers(model, sequence)[2:] for sequence in sequences]


def decode_with_dense_cache(reference, prompt, num_tokens, cache, suffix):
    """Fast-dLLM's loop, one token a pass, with the window in an explicit attention mask."""
    sequence = torch.tensor(prompt + [MASK] * num_tokens)
    for start in range(len(prompt), len(sequence), BLOCK_LENGTH):
        block = slice(start, start + BLOCK_LENGTH)
        seq_len = len(sequence) if suffix == "full" else min(block.stop + suffix, len(sequence))
        kv_cache = {}
        while MASK in sequence[block]:
            write_at = None
            if kv_cache and cache != "none":
                write_at = block if cache == "dual" else slice(start, seq_len)
            positions = torch.arange(seq_len)[write_at or slice(None)]
            mask = torch.ones(1, seq_len, dtype=torch.bool)
            hidden = reference.forward(
                sequence[None, positions], positions[None], mask, kv_cache, write_at
            )
            probabilities = reference.compute_logits(
                hidden[0, start - positions[0] :][:BLOCK_LENGTH]
            ).softmax(-1)
            probabilities[:, MASK] = 0
            confidences, token_ids = probabilities.max(-1)
            best = confidences.masked_fill(sequence[block] != MASK, -1).argmax()
            sequence[start + best] = token_ids[best]
    return sequence[len(prompt) :].tolist()


def test_the_window_is_right_under_every_cache_and_suffix_in_one_batch(modernbert):
    reference = load_reference_model(
        modernbert.llm.model_config, torch.float32, torch.device("cpu")
    )
    cases = list(itertools.product(("dual", "prefix", "none"), (0, WINDOW_RADIUS // 2, "full")))
    prompts = [random_prompt(3 + 4 * index, seed=index) for index in range(len(cases))]
    options = {"block_length": BLOCK_LENGTH, "rule": "quota"}

    found = modernbert.generate(
        prompts, [greedy_params(24, options | {"cache": c, "suffix": s}) for c, s in cases]
    )

    assert found == [
        decode_with_dense_cache(reference, prompt, 24, *case)
        for prompt, case in zip(prompts, cases)
    ]


def test_the_likelihood_of_one_token_is_its_logprob_in_transformers(modernbert):
    prompt = random_prompt(30)
    logits = transformers_model(modernbert)(torch.tensor([[*prompt, MASK]])).logits

    (reply,) = modernbert.generate_outputs(
        [prompt], greedy_params(1, {"continuation": [9]}, logprobs=0)
    )

    assert reply.cumulative_logprob == pytest.approx(
        logits[0, -1].log_softmax(-1)[9].item(), abs=1e-3
    )


def test_guidance_combines_the_logits_of_transformers(modernbert):
    prompt = random_prompt(20)
    inputs = torch.tensor([[*prompt, MASK], [MASK] * 21])
    conditional, unconditional = transformers_model(modernbert)(inputs).logits[:, -1]
    expected = (unconditional + 3 * (conditional - unconditional)).log_softmax(-1)[9].item()

    (reply,) = modernbert.generate_outputs(
        [prompt], greedy_params(1, {"continuation": [9], "guidance": 2}, logprobs=0)
    )

    assert reply.cumulative_logprob == pytest.approx(expected, abs=1e-3)
