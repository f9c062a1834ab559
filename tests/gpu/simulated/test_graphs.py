"""The reference's tokens through CUDA graphs. With ALL_REFERENCE_OUTPUTS=1, Triton's interpreter runs every case."""

import os

import pytest
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt
from simulated_gpu import compilers, device, graphs
from toys import reference_outputs

ON = "on, and equal to the eager pass"
ALL = os.environ.get("ALL_REFERENCE_OUTPUTS")


def assert_reference(engine, cases):
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


@pytest.fixture
def replays(monkeypatch):
    replayed, replay = [], graphs.CUDAGraph.replay
    monkeypatch.setattr(
        graphs.CUDAGraph, "replay", lambda graph: replayed.append(graph) or replay(graph)
    )
    return replayed


def test_both_kinds_pass_their_check(engine):
    assert engine.worker.describe_runner()["CUDA graphs"] == f"piecewise: {ON}; full: {ON}"


@pytest.mark.parametrize("policy", POLICIES)
def test_the_reference_in_mixed_batches_and_through_preemptions(
    engine, policy, replays, monkeypatch
):
    monkeypatch.setattr(compilers, "interpreting_ours", bool(ALL))
    cases, compiled = reference_outputs(engine.family), len(compilers.compiles)
    engine.configure(policy)
    longest = max(len(case["prompt"]) + case["max_tokens"] for case in cases)
    with (
        engine.limit_kv_cache(longest // engine.scheduler.block_size + 3),
        engine.record_preemptions() as preempted,
    ):
        assert_reference(engine, cases)
    whole = engine.block_runner.full_graphs
    kinds = {"trunk" if each in whole.trunks.values() else "other" for each in replays}
    assert preempted and kinds == {"trunk", "other"} and len(set(replays)) > 2 * len(whole.trunks)
    assert compilers.compiles[compiled:] == []


def test_the_reference_in_tritons_interpreter(engine):
    quick = [
        case
        for case in reference_outputs(engine.family)
        if "suffix" not in case["options"] and 5 <= case["passes"] <= 14
    ]
    cases = sorted(quick, key=lambda case: len(case["prompt"]))[:2]
    with compilers.interpreting():
        found = engine.generate(
            [case["prompt"] for case in cases],
            [greedy_params(32, case["options"]) for case in cases],
        )
    assert found == [case["tokens"][:32] for case in cases]


def test_drafts_run_inside_the_graphs(engine, replays):
    cases, work = (
        sorted(reference_outputs(engine.family), key=lambda case: bool(case["options"]))[:8],
        engine.scheduler.block_stats,
    )
    engine.configure(drafts=7)
    taken, whole = work.drafts_taken, engine.block_runner.full_graphs
    with engine.record_passes() as passes:
        for case in cases:
            assert_reference(engine, [case])
    denoising = sum(
        row.start_pos == row.block_start and len(row.input_ids) == 32
        for rows in passes
        for row in rows.values()
    )
    assert (
        work.drafts_taken > taken
        and sum(each in whole.trunks.values() for each in replays) >= denoising > 0
    )


def test_the_authors_options(engine):
    cases = [
        case for name in (engine.family, "infill") for case in reference_outputs(f"authors/{name}")
    ]
    cases = [case for case in cases if case["model"] == f"toy-{engine.family}"]
    compiled = len(compilers.compiles)
    assert_reference(engine, cases if ALL else sorted(cases, key=lambda case: case["passes"])[:10])
    assert compilers.compiles[compiled:] == []


@pytest.mark.parametrize("family", ["sdar", "fast-dllm-v2", "nemotron-diffusion"])
def test_the_block_causal_families(start, family):
    engine = start(family)
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(f"full: {ON}")
    assert_reference(engine, reference_outputs(family)[:: 1 if ALL else 3])


def test_a_denoising_pass_of_32_layers_takes_at_most_ten_launches_and_one_sync(start):
    engine = start(hf_overrides={"n_layers": 32}, load_format="dummy", kv_cache_memory_bytes=2**25)
    for name in "abcdefg":
        engine.add(name, random_prompt(9), greedy_params(32, {"rule": "quota"}))
    engine.step()
    with device.two_memories(), graphs.counting() as with_graphs:
        engine.step()
    engine.block_runner.full_graphs = None
    with device.two_memories(), graphs.counting() as eager:
        engine.step()
    print(f"with graphs {dict(with_graphs)}, eager {dict(eager)}")
    assert (
        with_graphs["launches"] <= 10 < 300 < eager["launches"]
        and with_graphs["syncs"] == eager["syncs"] == 1
    )


def test_every_sampling_feature_keeps_to_the_device_and_to_one_sync(start):
    engine = start(enforce_eager=True)
    drawn = {
        "temperature": 1,
        "top_k": 9,
        "top_p": 0.9,
        "min_p": 0.01,
        "logprobs": 2,
        "min_tokens": 3,
    }
    lists = {
        "logit_bias": {9: 1},
        "allowed_token_ids": [7, 8, 9],
        "repetition_penalty": 2,
        "bad_words": ["fox"],
    }
    engine.add(
        "a",
        random_prompt(9),
        greedy_params(32, {"end_tokens": "last", "guidance": 1}, **drawn, **lists),
    )
    engine.add(
        "b", random_prompt(9), greedy_params(8, {"rule": "dream", "end_tokens": "never"}, **drawn)
    )
    engine.add("c", random_prompt(9), greedy_params(8, {"continuation": [7, 8]}, logprobs=0))
    with device.two_memories(), graphs.counting() as tally:
        engine.step(), engine.step()
    assert tally["syncs"] == 2


def test_nothing_compiles_while_serving_with_triton_attention(start):
    thin = {"hf_overrides": {"n_layers": 1, "n_heads": 1, "n_kv_heads": 1}, "load_format": "dummy"}
    one_graph = {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY", "cudagraph_capture_sizes": [96]}
    engine = start(attention_backend="TRITON_ATTN", compilation_config=one_graph, **thin)
    compiled = len(compilers.compiles)
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(f"full: {ON}")
    engine.generate_one([1], greedy_params(2, {"block_length": 1}))
    engine.generate(
        [random_prompt(3), random_prompt(270)],
        greedy_params(4, {"block_length": 4, "threshold": 0}, logit_bias={9: 1}),
    )
    assert compilers.compiles[compiled:] == []
