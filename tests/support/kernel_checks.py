"""Tests of the Triton kernels and their reference implementations.

Two test modules import them all, and each defines the `device` fixture: one runs them in Triton's
interpreter, and the other on a GPU.
"""

import itertools
from typing import NamedTuple

import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy import stats
from vllm.v1.kv_cache_interface import KVCacheLayout

from blockserve_kernels import codes, reference
from blockserve_kernels.selection import Kernels, KernelShape, select_kernels

LLADA_VOCAB_SIZE = 126464
DREAM_VOCAB_SIZE = 152064
METRICS = [codes.PROBABILITY, codes.MARGIN, codes.ENTROPY]

dtypes = st.sampled_from([torch.float32, torch.bfloat16, torch.float16])
# Tensors that are too large for hypothesis to draw come from a seed that it draws.
seeds = st.integers(0, 2**32 - 1)
# The interpreter is slow, and so is a GPU's first launch, so nothing here is timed.
repeatable = settings(derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])


@pytest.fixture(scope="module")
def triton_kernels(device):
    llada_shape = KernelShape(
        device=device,
        dtype=torch.bfloat16,
        vocab_size=LLADA_VOCAB_SIZE,
        num_kv_heads=2,
        head_size=128,
        page_size=16,
        mask_id=126336,
    )
    kernels, errors = select_kernels(llada_shape)
    assert errors == {}
    return kernels


@pytest.fixture(params=["triton", "reference"])
def kernels(request, triton_kernels):
    return triton_kernels if request.param == "triton" else Kernels()


def int32_tensor(values, device):
    return torch.tensor(values, dtype=torch.int32, device=device)


# write_kv

NUM_LAYERS = 2
MAX_NUM_SEQS = 4
NUM_PAGES_PER_SEQ = 6
NUM_PAGES = MAX_NUM_SEQS * NUM_PAGES_PER_SEQ
# In all of vLLM's layouts, a token's value follows its key.
SEPARATE_KEYS_AND_VALUES = "separate"


@st.composite
def position_ranges(draw):
    """The positions that a pass computes for one sequence."""
    start = draw(st.integers(0, 59))
    return range(start, start + draw(st.integers(1, 36)))


def last_layer_caches(memory, layout, num_kv_heads, page_size, head_size):
    """View flat memory as a KV cache, and return its last layer's key cache and value cache."""
    if layout == SEPARATE_KEYS_AND_VALUES:
        layers = memory.view(NUM_LAYERS, 2, NUM_PAGES, page_size, num_kv_heads, head_size)
        return layers[-1].unbind(0)
    # The name of one of vLLM's layouts is the order of these axes in memory.
    sizes = {"L": NUM_LAYERS, "B": NUM_PAGES, "H": num_kv_heads, "N": page_size, "C": 2 * head_size}
    physical = memory.view([sizes[axis] for axis in layout])
    layers = physical.permute([layout.index(axis) for axis in "LBNHC"])
    return layers[-1].split(head_size, -1)


@pytest.mark.parametrize("layout", [*KVCacheLayout.__members__, SEPARATE_KEYS_AND_VALUES])
@settings(repeatable, max_examples=4)
@given(
    sequences=st.lists(position_ranges(), min_size=1, max_size=MAX_NUM_SEQS),
    num_kv_heads=st.sampled_from([4, 1]),
    head_size=st.sampled_from([80, 32, 128]),
    page_size=st.sampled_from([16, 48]),
    dtype=dtypes,
    seed=seeds,
)
def test_write_kv_matches_its_reference(
    triton_kernels, device, layout, sequences, num_kv_heads, head_size, page_size, dtype, seed
):
    torch.manual_seed(seed)
    block_table = torch.randperm(NUM_PAGES).view(MAX_NUM_SEQS, NUM_PAGES_PER_SEQ).int().to(device)
    seq_indices = [index for index, sequence in enumerate(sequences) for _ in sequence]
    token_to_seq = int32_tensor(seq_indices, device)
    positions = torch.tensor(list(itertools.chain(*sequences)), device=device)
    # A model's keys and values are strided views of its fused QKV projection.
    qkv = torch.randn(len(positions), 3, num_kv_heads, head_size).to(device, dtype)
    _, key, value = qkv.unbind(1)
    num_elements = NUM_LAYERS * NUM_PAGES * num_kv_heads * page_size * 2 * head_size
    memory = torch.randn(num_elements).to(device, dtype)
    expected_memory = memory.clone()
    cache_format = (layout, num_kv_heads, page_size, head_size)
    key_cache, value_cache = last_layer_caches(memory, *cache_format)
    expected_caches = last_layer_caches(expected_memory, *cache_format)

    triton_kernels.write_kv(
        key, value, key_cache, value_cache, token_to_seq, positions, block_table
    )
    reference.write_kv(key, value, *expected_caches, token_to_seq, positions, block_table)

    assert torch.equal(memory, expected_memory)
    page_index, page_offset = divmod(sequences[-1][-1], page_size)
    page_id = block_table[len(sequences) - 1, page_index]
    assert torch.equal(key_cache[page_id, page_offset], key[-1])
    assert torch.equal(value_cache[page_id, page_offset], value[-1])


# propose


@settings(repeatable, max_examples=16)
@given(
    vocab_size=st.sampled_from([1000, 4097]),  # Less than one tile, and just over one.
    dtype=dtypes,
    has_filter=st.booleans(),
    logit_scale=st.sampled_from([1, 6]),
    seed=seeds,
)
@example(vocab_size=LLADA_VOCAB_SIZE, dtype=torch.bfloat16, has_filter=False, logit_scale=6, seed=0)
@example(vocab_size=LLADA_VOCAB_SIZE, dtype=torch.float16, has_filter=True, logit_scale=1, seed=1)
@example(vocab_size=DREAM_VOCAB_SIZE, dtype=torch.bfloat16, has_filter=False, logit_scale=1, seed=2)
@example(vocab_size=DREAM_VOCAB_SIZE, dtype=torch.float32, has_filter=True, logit_scale=6, seed=3)
@example(vocab_size=LLADA_VOCAB_SIZE, dtype=torch.float32, has_filter=False, logit_scale=1, seed=4)
@example(vocab_size=DREAM_VOCAB_SIZE, dtype=torch.float16, has_filter=False, logit_scale=6, seed=5)
def test_propose_matches_its_reference(
    triton_kernels, device, vocab_size, dtype, has_filter, logit_scale, seed
):
    torch.manual_seed(seed)
    num_proposals = 6
    mask_id = int(torch.randint(vocab_size, ()))
    # Rounding makes ties. vLLM pads the vocabulary, so its logits are a slice like this one.
    padded_logits = (logit_scale * torch.randn(num_proposals, vocab_size + 7)).round(decimals=1)
    logits = padded_logits.to(device, dtype)[:, :vocab_size]
    logits[0, mask_id] = 40
    logits[1, : vocab_size // 2] = -torch.inf
    processed_logits = None
    if has_filter:
        is_filtered_out = torch.rand(vocab_size).to(device) < 0.9
        processed_logits = logits.float().masked_fill(is_filtered_out, -torch.inf)
    temperatures = torch.tensor([0, 0, 0, 0.3, 1, 2], device=device)[torch.randperm(num_proposals)]
    noise_keys = torch.randint(-(2**31), 2**31, (num_proposals, 2), dtype=torch.int32).to(device)
    metrics = int32_tensor(2 * METRICS, device)[torch.randperm(num_proposals)]
    arguments = (logits, processed_logits, mask_id, temperatures, noise_keys, metrics)

    token_ids, confidences = triton_kernels.propose(*arguments)
    expected_token_ids, expected_confidences = reference.propose(*arguments)

    assert token_ids.tolist() == expected_token_ids.tolist()
    assert mask_id not in token_ids
    torch.testing.assert_close(confidences, expected_confidences, rtol=1e-3, atol=1e-6)


def run_propose(kernels, logits, metric=codes.PROBABILITY, temperature=0.0):
    """Token 0 is the mask. The noise keys are as alike as can be, to show any bias in the hash."""
    num_proposals = len(logits)
    device = logits.device
    return kernels.propose(
        logits,
        processed_logits=None,
        mask_id=0,
        temperatures=torch.full((num_proposals,), temperature, device=device),
        noise_keys=int32_tensor([[index, 7] for index in range(num_proposals)], device),
        confidence_metrics=int32_tensor([metric] * num_proposals, device),
    )


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        pytest.param(codes.PROBABILITY, 0.3, id="probability"),
        pytest.param(codes.MARGIN, 0.1, id="margin"),
        pytest.param(codes.ENTROPY, -1.279854, id="entropy"),
    ],
)
def test_the_mask_counts_in_the_softmax_but_is_never_proposed(kernels, device, metric, expected):
    probabilities = torch.tensor([[0.4, 0.1, 0.3, 0.2]], device=device)

    token_id, confidence = run_propose(kernels, probabilities.log(), metric)

    assert token_id.item() == 2
    assert confidence.item() == pytest.approx(expected, abs=1e-5)


def test_equal_logits_give_the_lowest_token_id(kernels, device):
    token_id, _ = run_propose(kernels, torch.zeros(1, 9000, device=device))

    assert token_id.item() == 1


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("bad_logit", [torch.nan, torch.inf])
def test_a_nan_or_infinite_logit_spoils_only_its_own_proposal(kernels, device, bad_logit, metric):
    logits = torch.zeros(3, 5000, device=device)
    logits[0, 4500] = bad_logit
    logits[1, :] = bad_logit

    _, confidences = run_propose(kernels, logits, metric)

    assert confidences.isnan().tolist() == [True, True, False]


@pytest.mark.parametrize("temperature", [0.6, 1.5])
def test_sampled_tokens_follow_the_softmax(kernels, device, temperature):
    is_interpreted = device.type == "cpu" and kernels.propose is not reference.propose
    num_draws = 600 if is_interpreted else 20_000
    logits = torch.tensor([3.0, 1.0, 0.5, 0.0, -0.5, 1.2])

    repeated_logits = logits.repeat(num_draws, 1).to(device)
    token_ids, _ = run_propose(kernels, repeated_logits, temperature=temperature)

    counts = token_ids.cpu().bincount(minlength=len(logits))
    expected_counts = num_draws * (logits[1:].double() / temperature).softmax(0)
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], expected_counts).pvalue > 1e-3


# transfer

MASKED = 0


class Proposals(NamedTuple):
    """One sequence's inputs to `transfer`."""

    confidences: list[float]
    rule: int
    threshold: float


@st.composite
def proposals(draw):
    num_proposals = draw(st.sampled_from([1, 2, 5, 31, 32, 33, 100]))  # A tile holds 32.
    # Whole percentages make ties. Only high confidences take the factor rule far.
    percentages = st.integers(draw(st.sampled_from([0, 90])), 100)
    confidences = [draw(percentages) / 100 for _ in range(num_proposals)]
    thresholds_by_rule = {
        codes.THRESHOLD: st.sampled_from([0, 0.5, 0.9, 1]),
        codes.QUOTA: st.integers(0, num_proposals + 1),
        codes.FACTOR: st.sampled_from([0, 0.5, 1, 4]),
    }
    rule = draw(st.sampled_from(list(thresholds_by_rule)))
    return Proposals(confidences, rule, threshold=draw(thresholds_by_rule[rule]))


def run_transfer(kernels, device, sequences):
    """Return what each mask holds afterwards. The batch's n-th proposal is the token 100 + n."""
    confidences = [confidence for sequence in sequences for confidence in sequence.confidences]
    ends = itertools.accumulate(len(sequence.confidences) for sequence in sequences)
    thresholds = [sequence.threshold for sequence in sequences]
    proposal_indices = int32_tensor(range(len(confidences)), device)
    # Only the even positions get proposals, so a write to a wrong position shows.
    blocks = int32_tensor([MASKED] * 2 * len(confidences), device)

    new_blocks = kernels.transfer(
        blocks,
        proposal_start_loc=int32_tensor([0, *ends], device),
        mask_indices=2 * proposal_indices,
        proposed_token_ids=100 + proposal_indices,
        confidences=torch.tensor(confidences, dtype=torch.float32, device=device),
        unmasking_rules=int32_tensor([sequence.rule for sequence in sequences], device),
        thresholds=torch.tensor(thresholds, dtype=torch.float32, device=device),
    )

    assert (blocks == MASKED).all()
    assert (new_blocks[1::2] == MASKED).all()
    return new_blocks[::2].tolist()


@settings(repeatable, max_examples=50)
@given(sequences=st.lists(proposals(), min_size=1, max_size=6))
def test_transfer_matches_its_reference(triton_kernels, device, sequences):
    expected = run_transfer(Kernels(), device, sequences)

    assert run_transfer(triton_kernels, device, sequences) == expected


@pytest.mark.parametrize(
    ("sequence", "expected"),
    [
        pytest.param(
            Proposals([0.5, 0.9, 0.95], codes.THRESHOLD, threshold=0.9),
            [MASKED, 101, 102],
            id="a confidence equal to the threshold is enough",
        ),
        pytest.param(
            Proposals([0.2, 0.3, 0.3], codes.THRESHOLD, threshold=0.9),
            [MASKED, 101, MASKED],
            id="the most confident proposal needs no threshold",
        ),
        pytest.param(
            Proposals([-1, -1, -0.5, -1], codes.QUOTA, threshold=2),
            [100, MASKED, 102, MASKED],
            id="a quota breaks ties from the left",
        ),
        pytest.param(
            Proposals([0.7, 0.1, 0.9, 0.7], codes.FACTOR, threshold=1),
            [100, MASKED, 102, MASKED],
            id="the factor rule asks more of each next proposal",
        ),
        pytest.param(
            Proposals([0.7, 0.1, 0.9], codes.FACTOR, threshold=1),
            [100, 101, 102],
            id="the factor rule leaves no single mask",
        ),
    ],
)
def test_unmasking_rules(kernels, device, sequence, expected):
    assert run_transfer(kernels, device, [sequence]) == expected


def test_a_nan_confidence_fails_only_its_own_sequence(kernels, device):
    failing = Proposals([0.5, torch.nan], codes.QUOTA, threshold=1)
    healthy = Proposals([0.5, 0.6], codes.QUOTA, threshold=1)

    token_ids = run_transfer(kernels, device, [failing, healthy])

    assert token_ids == [codes.FAILED, codes.FAILED, MASKED, 103]


# select_kernels


def test_a_kernel_that_is_wrong_or_crashes_is_replaced_by_its_reference(device, monkeypatch):
    def wrong_transfer(*args):
        return reference.transfer(*args) + 1

    def crashing_write_kv(*args):
        raise ZeroDivisionError

    monkeypatch.setattr("blockserve_kernels.transfer.transfer", wrong_transfer)
    monkeypatch.setattr("blockserve_kernels.kv_write.write_kv", crashing_write_kv)
    shape = KernelShape(
        device=device,
        dtype=torch.float32,
        vocab_size=1024,
        num_kv_heads=2,
        head_size=32,
        page_size=16,
        mask_id=5,
    )

    selected, errors = select_kernels(shape)

    assert sorted(errors) == ["transfer", "write_kv"]
    assert "ZeroDivisionError" in errors["write_kv"]
    assert selected.transfer is reference.transfer
    assert selected.write_kv is reference.write_kv
    assert selected.propose is not reference.propose
