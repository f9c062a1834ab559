"""ModernBERT-base against transformers, in float32."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from engine_harness import POLICIES, Engine
from masked_lm import OPT_IN, fill_with_transformers, one_token_a_pass, with_holes
from prompts import greedy_params
from real_models import MODERNBERT, download
from server_harness import Server
from transformers import AutoModelForMaskedLM, AutoTokenizer

WINDOW = 128  # Of ModernBERT's local attention layers.
FERRY = (
    "A ferry leaves the harbor at dawn and crosses to the island, where the mail is unloaded and "
    "the nets are taken aboard. At noon it calls at the lighthouse, whose keeper asks for lamp "
    "oil, flour and news of the town. In the afternoon the wind turns, so the captain follows the "
    "coast and stops at two villages, one known for its cheese and the other for its boat "
    "builders. The ferry is home by dusk."
)
WINTER = (
    " In winter the crossing takes longer, because the ice comes down from the north and the crew "
    "must break it with poles. The passengers then sit in the cabin, drink tea and tell each other "
    "stories about the years when the sea froze from shore to shore and people walked to the "
    "island."
)
TEXTS = [
    "Water is made of hydrogen and oxygen, and it boils when it is heated.",
    "The library opens at nine, and the children who come early may choose a book before lessons.",
    FERRY,
    FERRY + WINTER,
]


@pytest.fixture(scope="module")
def tokenizer():
    return AutoTokenizer.from_pretrained(download(MODERNBERT))


@pytest.fixture(scope="module")
def model():
    return AutoModelForMaskedLM.from_pretrained(download(MODERNBERT))


@pytest.fixture(scope="module")
def modernbert_engine():
    download(MODERNBERT)
    return Engine(
        MODERNBERT, enforce_eager=True, kv_cache_memory_bytes=2**29, max_model_len=512, **OPT_IN
    )


@pytest.fixture
def modernbert(modernbert_engine):
    yield from modernbert_engine.lend()


@pytest.fixture(scope="module")
def passages(tokenizer, model):
    """Each passage with holes, and as transformers fills it."""
    masked = []
    for text in TEXTS:
        *token_ids, separator = tokenizer.encode(text)
        hole_spacing = 5 if len(text) < 200 else 14
        masked.append([*with_holes(token_ids, hole_spacing, tokenizer.mask_token_id), separator])
    assert len(masked[0]) < WINDOW // 2
    assert len(masked[-1]) > WINDOW
    return [
        (token_ids, fill_with_transformers(model, token_ids, tokenizer.mask_token_id))
        for token_ids in masked
    ]


def fill(engine, sequences):
    params = [
        greedy_params(len(sequence), one_token_a_pass(sequence[1:])) for sequence in sequences
    ]
    filled = engine.generate([sequence[:1] for sequence in sequences], params)
    return [sequence[:1] + tokens for sequence, tokens in zip(sequences, filled)]


def test_a_passage_alone_is_filled_as_transformers_fills_it(modernbert, passages):
    for masked, expected in passages:
        assert fill(modernbert, [masked]) == [expected]


@pytest.mark.parametrize(("policy", "drafts"), [*((policy, 0) for policy in POLICIES), ("step", 1)])
def test_a_mixed_batch_is_filled_as_transformers_fills_it(modernbert, passages, policy, drafts):
    modernbert.configure(policy, drafts=drafts)
    masked, expected = zip(*passages)

    assert fill(modernbert, masked) == list(expected)


def test_the_dual_cache_with_a_suffix_has_transformers_window(modernbert, tokenizer, model):
    token_ids = tokenizer.encode(TEXTS[-1])
    token_ids[40] = token_ids[41] = tokenizer.mask_token_id
    options = {
        "template": token_ids[32:],
        "block_length": 16,
        "rule": "quota",
        "cache": "dual",
        "decode_order": True,
    }

    (reply,) = modernbert.generate_outputs(
        [token_ids[:32]], greedy_params(len(token_ids), options, logprobs=0)
    )

    first, second = sorted((40, 41), key=lambda position: reply.decode_order[position - 32])
    expected = logprobs_with_stale_context(
        model, token_ids, slice(32, 48), first, reply.token_ids[first - 32]
    )
    token_id = reply.token_ids[second - 32]
    assert reply.logprobs[second - 32][token_id].logprob == pytest.approx(
        expected[second, token_id].item(), abs=1e-3
    )


@torch.no_grad()
def logprobs_with_stale_context(model, token_ids, block, position, new_token_id):
    """The dual cache in transformers: outside the block, each layer keeps its first input."""
    first_inputs = {}

    def keep_context(layer, args):
        stale = first_inputs.setdefault(layer, args[0]).clone()
        stale[:, block] = args[0][:, block]
        return stale, *args[1:]

    hooks = [layer.register_forward_pre_hook(keep_context) for layer in model.model.layers]
    input_ids = torch.tensor([token_ids])
    model(input_ids)
    input_ids[0, position] = new_token_id
    logits = model(input_ids).logits[0]
    for hook in hooks:
        hook.remove()
    return logits.log_softmax(-1)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    download(MODERNBERT)
    log = tmp_path_factory.mktemp("modernbert") / "log"
    with Server(MODERNBERT, "--scheduler", "blockserve", log=log) as server:
        yield server


def test_the_server_continues_a_text_as_transformers_does(served, tokenizer, model):
    prompt = "The capital of France is"
    token_ids = tokenizer.encode(prompt)[:-1]
    expected = fill_with_transformers(
        model, token_ids + [tokenizer.mask_token_id] * 8, tokenizer.mask_token_id
    )

    found = served.generate(prompt, max_tokens=8, vllm_xargs={"rule": "quota", "block_length": 8})

    assert found == expected[len(token_ids) :]
    assert tokenizer.decode(found).startswith(" Paris.")


@pytest.mark.parametrize("prompt", ["The capital of France is", "The capital of France is "])
def test_the_server_fills_the_gap_before_a_suffix(served, prompt):
    reply = served.client.completions.create(model="model", prompt=prompt, suffix=".", max_tokens=1)

    assert reply.choices[0].text == " Paris"


def test_a_watched_stream_ends_with_the_filled_template(served):
    options = {"template": " [MASK] and [MASK].", "rule": "quota", "watch": True}

    stream = served.post(prompt="Water is made of", stream=True, vllm_xargs=options).text

    chunks = [json.loads(chunk) for chunk in re.findall(r"^data: (\{.*)$", stream, re.MULTILINE)]
    watched = json.loads(re.search(r"^: blockserve (.*)$", stream, re.MULTILINE)[1])
    assert watched["open_block"] == [None, " and", " oxygen", ".", ""]
    assert "".join(chunk["choices"][0]["text"] for chunk in chunks) == " hydrogen and oxygen."


def test_blockserve_fill_shows_the_holes_and_then_the_words():
    download(MODERNBERT)
    command = [Path(sys.executable).with_name("blockserve"), "fill"]

    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout

    assert shown.index("Water is made of ░░░ and ░░░.") < shown.index(
        "Water is made of hydrogen and oxygen."
    )
