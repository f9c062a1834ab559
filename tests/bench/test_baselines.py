"""The comparison is fair: baselines give their authors' tokens, and all systems count alike."""

import pytest
import torch
from prompts import user_message
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode
from toys import END_OF_TEXT, END_OF_TURN, reference_outputs, toy_path

from vllm_blockserve.bench.baselines import BidirectionalBaseline, BlockCausalBaseline
from vllm_blockserve.bench.engine_runs import run_engine
from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.generation import GenerationRunner
from vllm_blockserve.bench.model_shape import ModelShape
from vllm_blockserve.bench.trace import PassSize, Prompt
from vllm_blockserve.bench.workloads import Request, Workload
from vllm_blockserve.cli.main import build_parser
from vllm_blockserve.reference.loader import load_reference_model
from vllm_blockserve.tools.engine import read_model_config


def toy_config(family):
    return read_model_config(str(toy_path(family)))


def load_reference(model_config):
    return load_reference_model(model_config, torch.float32, torch.device("cpu"))


def cases_with_options(family, options):
    cases = [case for case in reference_outputs(family) if case["options"] == options]
    assert cases
    return cases


def prompts_of(cases):
    return [Prompt(token_ids=case["prompt"], max_tokens=case["max_tokens"]) for case in cases]


def bidirectional_baseline(family, prompts, stop_token_ids=()):
    return BidirectionalBaseline(load_reference(toy_config(family)), prompts, stop_token_ids)


def output_token_ids(trace):
    return [request.output_token_ids for request in trace.requests]


def test_vanilla_gives_the_published_samplers_tokens():
    options = {"cache": "none", "suffix": "full", "rule": "quota", "steps": 32}
    cases = cases_with_options("llada", options)

    trace = bidirectional_baseline("llada", prompts_of(cases)).run_vanilla(batch_size=2)

    assert output_token_ids(trace) == [case["tokens"] for case in cases]


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_fast_dllm_gives_the_published_samplers_tokens(family):
    cases = cases_with_options(family, {"suffix": "full"})

    trace = bidirectional_baseline(family, prompts_of(cases)).run_fast_dllm(batch_size=3)

    assert output_token_ids(trace) == [case["tokens"] for case in cases]


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_papers_system_gives_the_published_samplers_tokens(family):
    cases = cases_with_options(family, {})

    trace = bidirectional_baseline(family, prompts_of(cases)).run_paper(token_budget=600)

    assert output_token_ids(trace) == [case["tokens"] for case in cases]


@pytest.mark.parametrize("family", ["sdar", "fast-dllm-v2", "nemotron-diffusion", "llada2"])
def test_the_block_causal_baseline_gives_the_authors_tokens(family):
    cases = cases_with_options(family, {})
    assert len(cases) > 1
    model_config = toy_config(family)
    baseline = BlockCausalBaseline(
        load_reference(model_config), model_config.hf_config, prompts_of(cases), stop_token_ids=[]
    )

    trace = baseline.run(batch_size=3)

    assert output_token_ids(trace) == [case["tokens"] for case in cases]


def test_only_tokens_before_the_stop_token_count(llada):
    chat = [
        {"role": "system", "content": "Notes:" + " note" * 29},
        *user_message("Count up from 3 to 9."),
    ]
    token_ids = llada.llm.get_tokenizer().apply_chat_template(
        chat, add_generation_prompt=True, return_dict=False
    )
    assert len(token_ids) == 50
    prompts = [Prompt(token_ids=token_ids, max_tokens=96)]
    baseline = bidirectional_baseline("llada", prompts, stop_token_ids=[END_OF_TEXT, END_OF_TURN])

    static_trace = baseline.run_fast_dllm(batch_size=1)
    engine_trace = run_engine(llada.llm, prompts, options={})

    assert len(static_trace.requests[0].output_token_ids) == 10
    assert len(engine_trace.requests[0].output_token_ids) == 10
    # A static batch computes two more blocks after the stop token. The engine does not.
    assert static_trace.num_active_per_refresh == [1, 0, 0]
    assert engine_trace.num_active_per_refresh == [1]


@pytest.mark.parametrize("family", ["llada", "dream", "sdar"])
def test_counted_flops_equal_pytorchs_count(family):
    model_config = toy_config(family)
    model = load_reference(model_config)
    seq_len = 40
    ones = torch.ones(1, seq_len, dtype=torch.long)
    size = PassSize(
        num_tokens=seq_len,
        num_proposals=seq_len,
        num_attention_pairs=seq_len**2,
        num_proposal_attention_pairs=seq_len**2,
        num_kv_tokens=seq_len,
    )

    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model.compute_logits(model.forward(ones, ones, ones.bool()))

    assert (
        ModelShape.from_hf_config(model_config.hf_config).flops(size) == counter.get_total_flops()
    )


def test_without_a_chat_template_dreams_prompts_start_with_its_start_token(tmp_path):
    # The toy's token 1 gets the name that Dream's tokenizer has for it.
    tokenizer_file = toy_path("dream", copy_to=tmp_path) / "tokenizer.json"
    renamed = tokenizer_file.read_text().replace("<|startoftext|>", "<|beginoftext|>")
    tokenizer_file.write_text(renamed)
    workload = Workload(name="numbers", requests=[Request(" 1 2")], max_tokens=32)

    args = build_parser().parse_args(["bench", "--no-chat-template"])

    def tokenize(model_config):
        runs = [Run("numbers", "step")]
        return GenerationRunner(model_config, {"numbers": workload}, runs, args).prompts["numbers"]

    (dream_prompt,) = tokenize(read_model_config(str(tmp_path)))
    (llada_prompt,) = tokenize(toy_config("llada"))

    assert dream_prompt.token_ids == [1, *llada_prompt.token_ids]
