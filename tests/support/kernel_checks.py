"""Each Triton kernel against its twin, on the device that the importing test module names."""

import itertools
import random

import pytest
import torch
from scipy import stats

from blockserve_kernels import codes, reference
from blockserve_kernels.selection import Kernels, KernelShape, select_kernels

LLADA_WORDS, DREAM_WORDS = 126464, 152064
TYPES = [torch.float32, torch.bfloat16, torch.float16]


@pytest.fixture(scope="module")
def triton_kernels(device):
    kernels, faults = select_kernels(
        KernelShape(device, torch.bfloat16, LLADA_WORDS, 2, 128, 16, 126336)
    )
    assert faults == {}
    return kernels


@pytest.fixture(params=["triton", "twin"])
def either(request, triton_kernels):
    return triton_kernels if request.param == "triton" else Kernels()


def ints(values, device):
    return torch.tensor(values, dtype=torch.int32, device=device)


def cache_views(layout, pool, heads, page, size):
    """Keys and values of the second of two layers, as a GPU back end sees them."""
    if layout == "separate planes":
        return pool.view(2, 2, -1, page, heads, size)[1].unbind(0)
    sizes = {
        "L": 2,
        "B": pool.numel() // (4 * heads * page * size),
        "H": heads,
        "N": page,
        "C": 2 * size,
    }
    logical = pool.view([sizes[axis] for axis in layout]).permute(
        [layout.index(axis) for axis in "LBHNC"]
    )
    return logical[1].transpose(1, 2).split(size, -1)


def layouts():
    from vllm.v1.kv_cache_interface import KVCacheLayout

    return [*KVCacheLayout.__members__, "separate planes"]


@pytest.mark.parametrize(("layout", "seed"), list(zip(layouts() * 3, itertools.count())))
def test_write_kv(triton_kernels, device, layout, seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    heads, size, page, dtype = (
        rng.choice([1, 4]),
        rng.choice([32, 80, 128]),
        rng.choice([16, 48]),
        rng.choice(TYPES),
    )
    spans = [
        (first := rng.randrange(60), first + rng.randint(1, 36)) for _ in range(rng.randint(1, 4))
    ]
    table = torch.randperm(24).view(4, 6).int().to(device)
    rows = ints([row for row, span in enumerate(spans) for _ in range(*span)], device)
    positions = torch.cat([torch.arange(*span) for span in spans]).to(device)
    _, key, value = torch.randn(len(rows), 3, heads, size).to(device, dtype).unbind(1)
    before = torch.randn(2 * 24 * heads * page * 2 * size).to(device, dtype)

    found, wanted = before.clone(), before.clone()
    triton_kernels.write_kv(
        key, value, *cache_views(layout, found, heads, page, size), rows, positions, table
    )
    reference.write_kv(
        key, value, *cache_views(layout, wanted, heads, page, size), rows, positions, table
    )
    assert torch.equal(found, wanted)
    keys, values = cache_views(layout, found, heads, page, size)
    last = table[rows[-1], positions[-1] // page], positions[-1] % page
    assert torch.equal(keys[last], key[-1]) and torch.equal(values[last], value[-1])


@pytest.mark.parametrize(
    ("vocab_size", "seed"), list(zip([LLADA_WORDS, DREAM_WORDS, 1000, 4097] * 3, itertools.count()))
)
def test_propose(triton_kernels, device, vocab_size, seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    mask_id, count = rng.randrange(vocab_size), 6
    # A slice, as a padded vocabulary gives; rounded, so that there are ties.
    logits = (rng.choice([1, 6]) * torch.randn(count, vocab_size + 7)).round(decimals=1)
    logits = logits.to(device, TYPES[seed % 3])[:, :vocab_size]
    logits[0, mask_id], logits[1, : vocab_size // 2] = 40, -torch.inf
    scores = (
        logits.float().masked_fill(torch.rand(vocab_size).to(device) < 0.9, -torch.inf)
        if seed // 4 % 2
        else None
    )
    temperatures = torch.tensor([0, 0, 0, 0.3, 1, 2], device=device)[torch.randperm(count)]
    keys = torch.randint(-(2**31), 2**31, (count, 2), dtype=torch.int32).to(device)
    arguments = (
        logits,
        scores,
        mask_id,
        temperatures,
        keys,
        ints([(seed + n) % 3 for n in range(count)], device),
    )

    (tokens, confidences), (twin_tokens, twin_confidences) = (
        p(*arguments) for p in (triton_kernels.propose, reference.propose)
    )
    assert tokens.tolist() == twin_tokens.tolist() and mask_id not in tokens
    torch.testing.assert_close(confidences, twin_confidences, rtol=1e-3, atol=1e-6)


def propose_plainly(kernels, logits, measure=codes.PROBABILITY, temperature=0.0, keys=None):
    count, device = len(logits), logits.device
    keys = torch.zeros(count, 2, dtype=torch.int32, device=device) if keys is None else keys
    temperatures = torch.full((count,), temperature, device=device)
    return kernels.propose(logits, None, 0, temperatures, keys, ints([measure] * count, device))


@pytest.mark.parametrize(
    ("measure", "wanted"),
    [(codes.PROBABILITY, 0.3), (codes.MARGIN, 0.1), (codes.ENTROPY, -1.279854)],
)
def test_confidence_counts_the_mask_but_never_proposes_it(either, device, measure, wanted):
    token, confidence = propose_plainly(
        either, torch.tensor([[0.4, 0.1, 0.3, 0.2]], device=device).log(), measure
    )
    assert (token.item(), confidence.item()) == (2, pytest.approx(wanted, abs=1e-5))


def test_equal_logits_give_the_lowest_token(either, device):
    assert propose_plainly(either, torch.zeros(1, 9000, device=device))[0].item() == 1


@pytest.mark.parametrize("measure", range(3))
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_logits_that_are_not_numbers_give_nan_in_that_position_alone(either, device, bad, measure):
    logits = torch.zeros(3, 5000, device=device)
    logits[0, 4500], logits[1] = bad, bad
    assert propose_plainly(either, logits, measure)[1].isnan().tolist() == [True, True, False]


@pytest.mark.parametrize("temperature", [0.6, 1.5])
def test_draws_follow_the_distribution(either, device, temperature):
    count = 20_000 if either.propose is reference.propose or device.type != "cpu" else 600
    logits = torch.tensor([3.0, 1.0, 0.5, 0.0, -0.5, 1.2])
    keys = ints([[n, 7] for n in range(count)], device)  # Keys as alike as can be.
    tokens, _ = propose_plainly(
        either, logits.repeat(count, 1).to(device), temperature=temperature, keys=keys
    )
    counts = tokens.cpu().bincount(minlength=6)
    assert counts[0] == 0
    assert (
        stats.chisquare(counts[1:], count * (logits[1:].double() / temperature).softmax(0)).pvalue
        > 1e-3
    )


def transfer(kernels, device, rows):
    """Rows are (confidences, rule, limit). Proposal n offers the token 100 + n at place 2n."""
    confidences = torch.tensor(
        [c for row in rows for c in row[0]], dtype=torch.float32, device=device
    )
    starts = ints([0, *itertools.accumulate(len(row[0]) for row in rows)], device)
    numbers, limits = (
        ints(range(len(confidences)), device),
        torch.tensor([float(row[2]) for row in rows], device=device),
    )
    blocks, rules = ints([0] * 2 * len(numbers), device), ints([row[1] for row in rows], device)
    new_blocks = kernels.transfer(
        blocks, starts, 2 * numbers, 100 + numbers, confidences, rules, limits
    )
    assert not blocks.any() and not new_blocks[1::2].any()
    return new_blocks[::2].tolist()


@pytest.mark.parametrize("seed", range(25))
def test_transfer(triton_kernels, device, seed):
    rng, rows = random.Random(seed), []
    for _ in range(rng.randint(1, 6)):
        size, rule = rng.choice([1, 2, 5, 31, 32, 33, 100]), rng.randrange(3)
        limit = [
            rng.choice([0, 0.5, 0.9, 1]),
            rng.randint(0, size + 1),
            rng.choice([0, 0.5, 1, 4]),
        ][rule]
        rows.append(
            ([round(rng.random() ** rng.choice([1, 0.05]), 2) for _ in range(size)], rule, limit)
        )
    assert transfer(triton_kernels, device, rows) == transfer(Kernels(), device, rows)


@pytest.mark.parametrize(
    ("row", "wanted"),
    [
        (([0.5, 0.9, 0.95], codes.THRESHOLD, 0.9), [0, 101, 102]),
        (([0.2, 0.3, 0.3], codes.THRESHOLD, 0.9), [0, 101, 0]),
        (([-1, -1, -0.5, -1], codes.QUOTA, 2), [100, 0, 102, 0]),
        (([0.7, 0.1, 0.9, 0.7], codes.FACTOR, 1), [100, 0, 102, 0]),
        (([0.7, 0.1, 0.9], codes.FACTOR, 1), [100, 101, 102]),
    ],
)
def test_the_rules_by_hand(either, device, row, wanted):
    assert transfer(either, device, [row]) == wanted


def test_a_nan_fails_its_own_row_alone(either, device):
    rows = [([0.5, torch.nan], codes.QUOTA, 1), ([0.5, 0.6], codes.QUOTA, 1)]
    assert transfer(either, device, rows) == [codes.FAILED, codes.FAILED, 0, 103]


def test_a_kernel_that_is_wrong_or_crashes_gives_way_to_its_twin(device, monkeypatch):
    monkeypatch.setattr(
        "blockserve_kernels.transfer.transfer", lambda *args: reference.transfer(*args) + 1
    )
    monkeypatch.setattr("blockserve_kernels.kv_write.write_kv", lambda *args: 1 / 0)
    kernels, faults = select_kernels(KernelShape(device, torch.float32, 1024, 2, 32, 16, 5))
    assert sorted(faults) == ["transfer", "write_kv"] and "ZeroDivisionError" in faults["write_kv"]
    assert (kernels.transfer, kernels.write_kv) == (reference.transfer, reference.write_kv)
    assert kernels.propose is not reference.propose
