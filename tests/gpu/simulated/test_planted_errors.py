"""Planted errors that only show on a GPU. The simulation or the start-up check must find each."""

import pytest
import torch
from gpu_checks import assert_reference_outputs, graph_report
from prompts import greedy_params, random_prompt
from simulated_gpu import device
from toys import reference_outputs

from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.gpu.cuda_graphs import MAX_QUERY_LEN
from vllm_blockserve.worker.inputs import BatchSizes, InputBuffers

MISMATCH = "of its values are those of the eager pass"
SHORTEST_CASES = sorted(
    reference_outputs("llada"), key=lambda case: len(case["prompt"]) + case["max_tokens"]
)[:3]
ONE_BLOCK = BatchSizes(
    num_tokens=32,
    num_segments=1,
    num_seqs=1,
    num_proposals=32,
    num_block_tokens=32,
    num_pages=4,
    max_query_len=32,
    max_seq_len=64,
)


def graph_reads_a_stale_buffer(monkeypatch):
    original = EagerBackbone.run_model
    copies = {}

    def run_model(self, input_ids, positions):
        if not torch.cuda.is_current_stream_capturing():
            copies["input_ids"] = input_ids.clone()
        return original(self, copies["input_ids"], positions)

    monkeypatch.setattr(EagerBackbone, "run_model", run_model)


def padding_writes_to_a_page_in_use(monkeypatch):
    original = InputBuffers.pad

    def pad(self, sizes, padded):
        original(self, sizes, padded)
        padding = slice(sizes.num_tokens, padded.num_tokens)
        self.host.segment_indices[padding] = 0
        self.host.positions[padding] = range(padded.num_tokens - sizes.num_tokens)

    monkeypatch.setattr(InputBuffers, "pad", pad)


def model_branches_on_a_host_value(monkeypatch):
    original = EagerBackbone.run_model

    def run_model(self, input_ids, positions):
        is_empty = self.attention.current_pass.batch.host.seq_lens[0] == 0  # As in a capture.
        return original(self, input_ids, positions * 0 if is_empty else positions)

    monkeypatch.setattr(EagerBackbone, "run_model", run_model)


def model_branches_on_a_device_value(monkeypatch):
    original = EagerBackbone.run_model

    def run_model(self, input_ids, positions):
        return original(self, input_ids if input_ids.max() >= 0 else -input_ids, positions)

    monkeypatch.setattr(EagerBackbone, "run_model", run_model)


@pytest.mark.parametrize(
    ("plant_error", "message"),
    [
        (graph_reads_a_stale_buffer, MISMATCH),
        (padding_writes_to_a_page_in_use, MISMATCH),
        (model_branches_on_a_host_value, MISMATCH),
        (model_branches_on_a_device_value, "not permitted while a stream is capturing"),
    ],
)
def test_start_up_finds_the_error_and_serves_without_graphs(
    start_engine, monkeypatch, plant_error, message
):
    plant_error(monkeypatch)

    engine = start_engine()

    assert message in graph_report(engine)
    assert engine.block_runner.full_graphs is None
    assert_reference_outputs(engine, SHORTEST_CASES)


def test_start_up_finds_piecewise_graphs_that_read_other_buffers(llada, monkeypatch):
    # Start-up's own check has left the right inputs in the buffers, so overwrite them.
    llada.generate_one(random_prompt(200), greedy_params(1))
    monkeypatch.setattr(llada.block_runner, "full_graphs", None)
    vllm_buffers = llada.worker.model_runner.input_buffers
    monkeypatch.setattr(vllm_buffers, "input_ids", vllm_buffers.input_ids.clone())

    with torch.inference_mode():
        status = llada.worker._enable_and_check("piecewise", enable=lambda: None)

    assert status.startswith("FAILED, and not used (a ")
    assert MISMATCH in status


def test_the_simulation_finds_a_tensor_left_on_the_host(start_engine, monkeypatch):
    engine = start_engine(enforce_eager=True)
    original = PagedAttention.compute_addresses

    def leave_seq_lens_on_the_host(self, batch):
        seq_lens = batch.host.seq_lens[: batch.sizes.num_segments]
        batch.device.seq_lens = torch.from_numpy(seq_lens.copy())
        return original(self, batch)

    with device.separate_memories():
        assert len(engine.generate_one(random_prompt(9), greedy_params(4))) == 4

        monkeypatch.setattr(PagedAttention, "compute_addresses", leave_seq_lens_on_the_host)
        with pytest.raises(RuntimeError, match="a tensor on the host"):
            engine.generate_one(random_prompt(9), greedy_params(4))


@pytest.mark.parametrize(("num_tokens", "num_padded_tokens"), [(32, 32), (33, 64)])
def test_a_pass_gets_the_smallest_graph_that_holds_it(llada, num_tokens, num_padded_tokens):
    padded = llada.block_runner.full_graphs.padded_sizes(ONE_BLOCK._replace(num_tokens=num_tokens))
    assert padded.num_tokens == num_padded_tokens


@pytest.mark.parametrize(
    "too_large",
    [{"num_tokens": 257}, {"num_segments": 6}, {"max_query_len": MAX_QUERY_LEN + 1}],
    ids=str,
)
def test_a_pass_that_no_graph_holds_gets_none(llada, too_large):
    assert llada.block_runner.full_graphs.padded_sizes(ONE_BLOCK._replace(**too_large)) is None
