"""The reference's tokens through CUDA graphs. With ALL_GOLDENS=1, Triton's interpreter runs every case."""

import os

import pytest
from harness import POLICIES, goldens, greedy, nonsense
from simulated_gpu import compilers, device, graphs

ON = "on, and equal to the eager pass"
ALL = os.environ.get("ALL_GOLDENS")


def assert_reference(engine, cases):
    assert engine.run_goldens(cases) == [case["tokens"] for case in cases]


@pytest.fixture
def replays(monkeypatch):
    replayed, replay = [], graphs.CUDAGraph.replay
    monkeypatch.setattr(graphs.CUDAGraph, "replay", lambda graph: replayed.append(graph) or replay(graph))
    return replayed


def test_both_kinds_pass_their_check(engine):
    assert engine.worker.describe_pass()["CUDA graphs"] == f"piecewise: {ON}; whole: {ON}"


@pytest.mark.parametrize("policy", POLICIES)
def test_the_reference_in_mixed_batches_and_through_preemptions(engine, policy, replays, monkeypatch):
    monkeypatch.setattr(compilers, "interpreting_ours", bool(ALL))
    preempted, release = [], engine.scheduler.pages.release
    monkeypatch.setattr(engine.scheduler.pages, "release", lambda canvas: preempted.append(release(canvas)))
    cases, compiled = goldens(engine.family), len(compilers.compiles)
    engine.use(policy)
    longest = max(len(case["prompt"]) + case["max_tokens"] for case in cases)
    with engine.pool_of(longest // engine.scheduler.block_size + 3):
        assert_reference(engine, cases)
    whole = engine.block_pass.graphs
    kinds = {"trunk" if each in whole.trunks.values() else "other" for each in replays}
    assert preempted and kinds == {"trunk", "other"} and len(set(replays)) > 2 * len(whole.trunks)
    assert compilers.compiles[compiled:] == []


def test_the_reference_in_tritons_interpreter(engine):
    quick = [case for case in goldens(engine.family) if "suffix" not in case["options"] and 5 <= case["passes"] <= 14]
    cases = sorted(quick, key=lambda case: len(case["prompt"]))[:2]
    with compilers.interpreting():
        found = engine.tokens([case["prompt"] for case in cases], [greedy(32, case["options"]) for case in cases])
    assert found == [case["tokens"][:32] for case in cases]


def test_drafts_run_inside_the_graphs(engine, replays):
    cases, work = sorted(goldens(engine.family), key=lambda case: bool(case["options"]))[:8], engine.scheduler.work
    engine.use(drafts=7)
    taken, whole = work.drafts_taken, engine.block_pass.graphs
    with engine.recording() as passes:
        for case in cases:
            assert_reference(engine, [case])
    denoising = sum(row.first == row.start and len(row.query) == 32 for rows in passes for row in rows.values())
    assert work.drafts_taken > taken and sum(each in whole.trunks.values() for each in replays) >= denoising > 0


def test_the_authors_options(engine):
    cases = [case for name in (engine.family, "infill") for case in goldens(f"authors/{name}")]
    cases = [case for case in cases if case["model"] == f"toy-{engine.family}"]
    compiled = len(compilers.compiles)
    assert_reference(engine, cases if ALL else sorted(cases, key=lambda case: case["passes"])[:10])
    assert compilers.compiles[compiled:] == []


@pytest.mark.parametrize("family", ["sdar", "fast-dllm-v2", "nemotron-diffusion"])
def test_the_block_causal_families(start, family):
    engine = start(family)
    assert engine.worker.describe_pass()["CUDA graphs"].endswith(f"whole: {ON}")
    assert_reference(engine, goldens(family)[:: 1 if ALL else 3])


def test_a_denoising_pass_of_32_layers_takes_at_most_ten_launches_and_one_sync(start):
    engine = start(hf_overrides={"n_layers": 32}, load_format="dummy", kv_cache_memory_bytes=2**25)
    for name in "abcdefg":
        engine.add(name, nonsense(9), greedy(32, {"rule": "quota"}))
    engine.step()
    with device.two_memories(), graphs.counting() as with_graphs:
        engine.step()
    engine.block_pass.graphs = None
    with device.two_memories(), graphs.counting() as eager:
        engine.step()
    print(f"with graphs {dict(with_graphs)}, eager {dict(eager)}")
    assert with_graphs["launches"] <= 10 < 300 < eager["launches"] and with_graphs["syncs"] == eager["syncs"] == 1


def test_every_sampling_feature_keeps_to_the_device_and_to_one_sync(start):
    engine = start(enforce_eager=True)
    drawn = {"temperature": 1, "top_k": 9, "top_p": 0.9, "min_p": 0.01, "logprobs": 2, "min_tokens": 3}
    lists = {"logit_bias": {9: 1}, "allowed_token_ids": [7, 8, 9], "repetition_penalty": 2, "bad_words": ["fox"]}
    engine.add("a", nonsense(9), greedy(32, {"end_tokens": "last", "guidance": 1}, **drawn, **lists))
    engine.add("b", nonsense(9), greedy(8, {"rule": "dream", "end_tokens": "never"}, **drawn))
    engine.add("c", nonsense(9), greedy(8, {"continuation": [7, 8]}, logprobs=0))
    with device.two_memories(), graphs.counting() as tally:
        engine.step(), engine.step()
    assert tally["syncs"] == 2


def test_nothing_compiles_while_serving_with_triton_attention(start):
    thin = {"hf_overrides": {"n_layers": 1, "n_heads": 1, "n_kv_heads": 1}, "load_format": "dummy"}
    one_graph = {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY", "cudagraph_capture_sizes": [96]}
    engine = start(attention_backend="TRITON_ATTN", compilation_config=one_graph, **thin)
    compiled = len(compilers.compiles)
    assert engine.worker.describe_pass()["CUDA graphs"].endswith(f"whole: {ON}")
    engine.alone([1], greedy(2, {"block_length": 1}))
    engine.tokens([nonsense(3), nonsense(270)], greedy(4, {"block_length": 4, "threshold": 0}, logit_bias={9: 1}))
    assert compilers.compiles[compiled:] == []
