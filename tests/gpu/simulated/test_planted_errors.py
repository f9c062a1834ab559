"""Faults that a real GPU would punish, put in on purpose: the simulation and the start-up check must find them."""

import pytest
import torch
from prompts import greedy_params, random_prompt
from simulated_gpu import device
from toys import reference_outputs

from vllm_blockserve.worker import attention, backbone
from vllm_blockserve.worker import inputs as buffers
from vllm_blockserve.worker.gpu import cuda_graphs

CASES = sorted(
    reference_outputs("llada"), key=lambda case: len(case["prompt"]) + case["max_tokens"]
)[:3]


def stale_buffer(patch):
    run = backbone.EagerBackbone.run
    copied = {}

    def from_a_copy(self, input_ids, positions):
        if not torch.cuda.is_current_stream_capturing():
            copied["ids"] = input_ids.clone()
        return run(self, copied["ids"], positions)

    patch.setattr(backbone.EagerBackbone, "run", from_a_copy)


def padding_writes_a_live_page(patch):
    pad = buffers.PassBuffers.pad

    def into_the_first_row(self, counts, padded):
        pad(self, counts, padded)
        self.host.token_segments[counts.tokens : padded.tokens] = 0
        self.host.positions[counts.tokens : padded.tokens] = range(padded.tokens - counts.tokens)

    patch.setattr(buffers.PassBuffers, "pad", into_the_first_row)


def branch_on_the_host(patch):
    run = backbone.EagerBackbone.run

    def unless_empty(self, input_ids, positions):
        return run(self, input_ids, positions if self.buffers.host.widths[0] else positions * 0)

    patch.setattr(backbone.EagerBackbone, "run", unless_empty)


def branch_on_the_device(patch):
    run = backbone.EagerBackbone.run
    patch.setattr(
        backbone.EagerBackbone,
        "run",
        lambda self, ids, at: run(self, ids if ids.max() >= 0 else -ids, at),
    )


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        (stale_buffer, "of its values are those of the eager pass"),
        (padding_writes_a_live_page, "of its values are those of the eager pass"),
        (branch_on_the_host, "of its values are those of the eager pass"),
        (branch_on_the_device, "not permitted while a stream is capturing"),
    ],
)
def test_start_up_finds_the_fault_and_serves_eagerly(start, monkeypatch, fault, found):
    fault(monkeypatch)
    engine = start()
    assert (
        found in engine.worker.describe_runner()["CUDA graphs"]
        and engine.block_runner.full_graphs is None
    )
    assert engine.generate_cases(CASES) == [case["tokens"] for case in CASES]


def test_start_up_finds_piecewise_graphs_that_read_other_buffers(llada, monkeypatch):
    llada.generate_one(
        random_prompt(200), greedy_params(1)
    )  # The last check has left its own inputs in the buffers.
    monkeypatch.setattr(llada.block_runner, "full_graphs", None)
    theirs = llada.worker.model_runner.input_buffers
    monkeypatch.setattr(theirs, "input_ids", theirs.input_ids.clone())
    with torch.inference_mode():
        assert llada.worker._try("piecewise", lambda: None).startswith("FAILED, and not used (a ")


def test_a_tensor_left_on_the_host_is_an_error(start, monkeypatch):
    engine, address = start(enforce_eager=True), attention.PagedAttention.address
    with device.two_memories():
        assert len(engine.generate_one(random_prompt(9), greedy_params(4))) == 4

        def on_the_host(self, inputs, counts):
            inputs.widths = torch.from_numpy(
                engine.block_runner.buffers.host.widths[: counts.segments].copy()
            )
            return address(self, inputs, counts)

        monkeypatch.setattr(attention.PagedAttention, "address", on_the_host)
        with pytest.raises(RuntimeError, match="a tensor on the host"):
            engine.generate_one(random_prompt(9), greedy_params(4))


def test_a_graph_is_not_used_for_a_pass_that_it_cannot_hold(llada):
    fit, one_block = llada.block_runner.full_graphs.fit, buffers.Counts(32, 1, 1, 32, 32, 4, 32, 64)
    assert fit(one_block).tokens == 32 and fit(one_block._replace(tokens=33)).tokens == 64
    for change in (
        {"tokens": 257},
        {"segments": 6},
        {"longest_segment": cuda_graphs.LONGEST_SEGMENT + 1},
    ):
        assert fit(one_block._replace(**change)) is None
