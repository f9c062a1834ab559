"""The reference outputs through CUDA graphs, and the launches and synchronizations of a pass.

With ALL_GOLDENS=1, every case runs, and BlockServe's kernels run in Triton's interpreter.
"""

import os

import pytest
from engine_harness import POLICIES
from gpu_checks import (
    all_reference_outputs,
    assert_all_graphs_are_on,
    assert_full_graphs_are_on,
    assert_reference_outputs,
    assert_triton_kernels_are_used,
    quick_reference_outputs,
)
from prompts import greedy_params, random_prompt
from simulated_gpu import compilers, device, graphs
from toys import reference_outputs

RUN_ALL_CASES = bool(os.environ.get("ALL_GOLDENS"))
BLOCK_LENGTH = 32  # The toys' default.


@pytest.fixture
def replayed_graphs(monkeypatch):
    """A list that gains each CUDA graph that is replayed."""
    replayed = []
    original = graphs.CUDAGraph.replay

    def replay(graph):
        replayed.append(graph)
        original(graph)

    monkeypatch.setattr(graphs.CUDAGraph, "replay", replay)
    return replayed


def full_backbone_graphs(engine):
    return {captured.graph for captured in engine.block_runner.full_graphs.backbone_graphs.values()}


def count_launches_and_syncs(engine, num_passes):
    with device.separate_memories(), graphs.counting() as counts:
        for _ in range(num_passes):
            engine.step()
    return counts


def test_both_kinds_of_graph_pass_their_check(engine):
    assert_all_graphs_are_on(engine)


def test_the_triton_kernels_pass_their_check(engine):
    assert_triton_kernels_are_used(engine)


@pytest.mark.parametrize("policy", POLICIES)
def test_mixed_batches_and_preemptions_give_the_reference_outputs(
    engine, policy, replayed_graphs, monkeypatch
):
    monkeypatch.setattr(compilers, "interpret_blockserve_kernels", RUN_ALL_CASES)
    cases = all_reference_outputs(engine.family)
    max_seq_len = max(len(case["prompt"]) + case["max_tokens"] for case in cases)
    num_pages = max_seq_len // engine.scheduler.block_size + 3
    num_compiles = len(compilers.compiles)
    engine.configure(policy)

    with engine.limit_kv_cache(num_pages), engine.record_preemptions() as preemptions:
        assert_reference_outputs(engine, cases)

    assert preemptions
    backbone_graphs = full_backbone_graphs(engine)
    assert backbone_graphs & set(replayed_graphs)
    # There is one sampler graph for each backbone graph, so any more must be piecewise ones.
    assert len(set(replayed_graphs)) > 2 * len(backbone_graphs)
    assert compilers.compiles[num_compiles:] == []


def test_the_interpreted_triton_kernels_give_the_reference_outputs(engine):
    cases = quick_reference_outputs(engine.family, num_cases=2)
    params = [greedy_params(BLOCK_LENGTH, case["options"]) for case in cases]

    with compilers.interpreting():
        replies = engine.generate([case["prompt"] for case in cases], params)

    assert replies == [case["tokens"][:BLOCK_LENGTH] for case in cases]


def test_passes_with_drafts_replay_full_graphs(engine, replayed_graphs):
    default_options_first = sorted(
        reference_outputs(engine.family), key=lambda case: bool(case["options"])
    )
    stats = engine.scheduler.block_stats
    engine.configure(drafts=7)
    num_accepted_before = stats.drafts_accepted

    with engine.record_passes() as passes:
        for case in default_options_first[:8]:
            assert_reference_outputs(engine, [case])

    assert stats.drafts_accepted > num_accepted_before
    num_denoising_passes = sum(
        seq.start_pos == seq.block_start and len(seq.input_ids) == BLOCK_LENGTH
        for sequences in passes
        for seq in sequences.values()
    )
    backbone_graphs = full_backbone_graphs(engine)
    num_full_replays = sum(graph in backbone_graphs for graph in replayed_graphs)
    assert num_full_replays >= num_denoising_passes > 0


def test_the_authors_options_give_their_outputs_and_compile_nothing(engine):
    """`authors/` has the outputs of LLaDA's and Dream's own samplers, rather than Fast-dLLM's."""
    cases = reference_outputs(f"authors/{engine.family}") + reference_outputs("authors/infill")
    cases = [case for case in cases if case["model"] == f"toy-{engine.family}"]
    if not RUN_ALL_CASES:
        cases = sorted(cases, key=lambda case: case["passes"])[:10]
    num_compiles = len(compilers.compiles)

    assert_reference_outputs(engine, cases)

    assert compilers.compiles[num_compiles:] == []


@pytest.mark.parametrize("family", ["sdar", "fast-dllm-v2", "nemotron-diffusion"])
def test_block_causal_families_give_the_reference_outputs(start_engine, family):
    engine = start_engine(family)
    cases = all_reference_outputs(family)

    assert_full_graphs_are_on(engine)
    assert_reference_outputs(engine, cases if RUN_ALL_CASES else cases[::3])


def test_a_denoising_pass_of_32_layers_takes_at_most_ten_launches_and_one_sync(start_engine):
    engine = start_engine(
        hf_overrides={"n_layers": 32}, load_format="dummy", kv_cache_memory_bytes=2**25
    )
    for index in range(7):
        engine.add(str(index), random_prompt(9), greedy_params(32, {"rule": "quota"}))
    engine.step()  # The refresh.

    with_graphs = count_launches_and_syncs(engine, num_passes=1)
    engine.block_runner.full_graphs = None
    eager = count_launches_and_syncs(engine, num_passes=1)

    print(f"with graphs {dict(with_graphs)}, eager {dict(eager)}")
    assert with_graphs["launches"] <= 10
    assert eager["launches"] > 300
    assert with_graphs["syncs"] == 1
    assert eager["syncs"] == 1


def test_every_sampling_feature_stays_on_the_device_with_one_sync_in_a_pass(start_engine):
    engine = start_engine(enforce_eager=True)
    sampling = {
        "temperature": 1,
        "top_k": 9,
        "top_p": 0.9,
        "min_p": 0.01,
        "logprobs": 2,
        "min_tokens": 3,
    }
    token_lists = {
        "logit_bias": {9: 1},
        "allowed_token_ids": [7, 8, 9],
        "repetition_penalty": 2,
        "bad_words": ["fox"],
    }
    requests = {
        "guided": greedy_params(
            32, {"end_tokens": "last", "guidance": 1}, **sampling, **token_lists
        ),
        "dream": greedy_params(8, {"rule": "dream", "end_tokens": "never"}, **sampling),
        "likelihood": greedy_params(8, {"continuation": [7, 8]}, logprobs=0),
    }
    for request_id, params in requests.items():
        engine.add(request_id, random_prompt(9), params)

    assert count_launches_and_syncs(engine, num_passes=2)["syncs"] == 2


def test_nothing_compiles_while_serving_with_triton_attention(start_engine):
    engine = start_engine(
        attention_backend="TRITON_ATTN",
        compilation_config={
            "mode": 0,
            "cudagraph_mode": "FULL_DECODE_ONLY",
            "cudagraph_capture_sizes": [96],
        },
        # The interpreter is slow, so the model is as small as can be.
        hf_overrides={"n_layers": 1, "n_heads": 1, "n_kv_heads": 1},
        load_format="dummy",
    )
    assert_full_graphs_are_on(engine)
    num_compiles = len(compilers.compiles)

    engine.generate_one([1], greedy_params(2, {"block_length": 1}))
    engine.generate(
        [random_prompt(3), random_prompt(270)],
        greedy_params(4, {"block_length": 4, "threshold": 0}, logit_bias={9: 1}),
    )

    assert compilers.compiles[num_compiles:] == []
