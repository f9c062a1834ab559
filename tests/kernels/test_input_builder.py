"""How a batch's sequences are packed into the kernels' inputs. No engine is needed."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from blockserve_kernels import codes
from vllm_blockserve.decoding.attention import BIDIRECTIONAL, AttentionPattern
from vllm_blockserve.decoding.math_utils import cdiv
from vllm_blockserve.decoding.protocol import RequestSampling, SequenceInput
from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.input_builder import InputBuilder
from vllm_blockserve.worker.inputs import BatchSizes, InputBuffers
from vllm_blockserve.worker.sliding_window import pad_queries

MASK = 0
PAGE_SIZE = 4
CAPACITY = BatchSizes(
    num_tokens=128,
    num_segments=130,
    num_seqs=8,
    num_proposals=128,
    num_block_tokens=256,
    num_pages=128,
    max_query_len=128,
    max_seq_len=32,
)


def sequence(input_ids, start_pos=0, **fields):
    """A sequence whose inputs end it and are its block, unless `fields` say otherwise."""
    seq_len = fields.get("seq_len", start_pos + len(input_ids))
    defaults = {
        "request_id": "a",
        "seq_len": seq_len,
        "attention": BIDIRECTIONAL,
        "page_ids": list(range(1, 1 + cdiv(seq_len, PAGE_SIZE))),
        "block_start": start_pos,
        "block": input_ids,
        "logit_shift": 0,
        "step": 0,
        "unmasking_rule": codes.THRESHOLD,
        "threshold": 0.5,
        "confidence_metric": codes.PROBABILITY,
    }
    return SequenceInput(input_ids=input_ids, start_pos=start_pos, **defaults | fields)


class BuilderHarness:
    """An InputBuilder, with buffers whose device side is separate memory, as on a GPU."""

    def __init__(self, kernel_page_size=PAGE_SIZE):
        self.buffers = InputBuffers(CAPACITY, torch.device("cpu"))
        self.builder = InputBuilder(self.buffers.host, MASK, PAGE_SIZE, kernel_page_size)

    def pack(self, *sequences, random_requests=None):
        """The inputs as they arrive on the device."""
        self.sizes = self.builder.build(sequences, random_requests or {}).sizes
        self.buffers.prepare_upload(self.sizes).send()
        return self.buffers.view(self.sizes).device


@pytest.fixture
def harness():
    return BuilderHarness()


def pages_by_segment(inputs):
    bounds = zip(inputs.first_page_indices.tolist(), inputs.last_page_indices.tolist())
    return [inputs.page_ids[first : last + 1].tolist() for first, last in bounds]


def test_sequences_lie_end_to_end(harness):
    inputs = harness.pack(
        sequence([7, MASK], start_pos=5, seq_len=9, page_ids=[3, 8, 2]),
        sequence([5, 6, MASK], page_ids=[4]),
    )

    assert inputs.input_ids.tolist() == [7, MASK, 5, 6, MASK]
    assert inputs.positions.tolist() == [5, 6, 0, 1, 2]
    assert inputs.segment_indices.tolist() == [0, 0, 1, 1, 1]
    assert inputs.query_start_loc.tolist() == [0, 2, 5]
    assert inputs.seq_lens.tolist() == [9, 3]
    assert pages_by_segment(inputs) == [[3, 8, 2], [4]]
    assert harness.sizes.max_query_len == 3
    assert harness.sizes.max_seq_len == 9


def test_only_the_masks_of_the_block_get_proposals(harness):
    block = [MASK, 9, MASK]
    suffix = [MASK, MASK]

    inputs = harness.pack(sequence([5, 6, *block, *suffix], block_start=2, block=block))

    assert inputs.block_token_ids.tolist() == block
    assert inputs.mask_indices.tolist() == [0, 2]
    assert inputs.logits_indices.tolist() == [2, 4]


def test_a_logit_shift_reads_the_token_before_each_mask(harness):
    block = [MASK, 9, MASK]

    inputs = harness.pack(sequence([5, 6, *block], block_start=2, block=block, logit_shift=1))

    assert inputs.logits_indices.tolist() == [1, 3]


def test_each_sequence_keeps_its_own_unmasking_rule(harness):
    inputs = harness.pack(
        sequence([MASK, MASK], threshold=0.75, confidence_metric=codes.MARGIN),
        sequence([5], unmasking_rule=codes.FACTOR, threshold=1),
        sequence([MASK], unmasking_rule=codes.QUOTA, threshold=3, confidence_metric=codes.ENTROPY),
    )

    assert inputs.proposal_start_loc.tolist() == [0, 2, 2, 3]
    assert inputs.unmasking_rules.tolist() == [codes.THRESHOLD, codes.FACTOR, codes.QUOTA]
    assert inputs.thresholds.tolist() == [0.75, 1, 3]
    assert inputs.confidence_metrics.tolist() == [codes.MARGIN, codes.MARGIN, codes.ENTROPY]


def test_a_block_causal_sequence_has_a_segment_for_each_block(harness):
    pattern = AttentionPattern(causal_end=8, block_size=4)

    inputs = harness.pack(sequence([5] * 8 + [MASK] * 4, attention=pattern, page_ids=[3, 8, 2]))

    assert inputs.query_start_loc.tolist() == [0, 4, 8, 12]
    assert inputs.seq_lens.tolist() == [4, 8, 12]
    assert pages_by_segment(inputs) == [[3], [3, 8], [3, 8, 2]]


def test_an_edit_sequence_has_no_segment_and_reads_the_preceding_sequence(harness):
    main = sequence([5, MASK, 6], start_pos=4)
    edit = main._replace(role="edit", input_ids=[], start_pos=7, block=[MASK, 1, MASK])

    inputs = harness.pack(main, edit, sequence([MASK], page_ids=[9]))

    assert inputs.query_start_loc.tolist() == [0, 3, 4]
    assert pages_by_segment(inputs) == [main.page_ids, [9]]
    assert inputs.proposal_start_loc.tolist() == [0, 1, 3, 4]
    assert inputs.logits_indices.tolist() == [1, 0, 2, 3]


def test_pages_are_split_into_the_backends_smaller_ones():
    harness = BuilderHarness(kernel_page_size=PAGE_SIZE // 2)

    inputs = harness.pack(sequence([MASK] * 5, page_ids=[3, 8]), sequence([MASK], page_ids=[1]))

    assert pages_by_segment(inputs) == [[6, 7, 16], [2]]


def noise_keys_of_request_a(harness, *sequences, seed=1):
    """Request "a" must be the last of the sequences."""
    random_requests = {"a": RequestSampling(temperature=0.5, seed=seed)}
    inputs = harness.pack(*sequences, random_requests=random_requests)
    return inputs.noise_keys.view(-1, 2)[inputs.proposal_start_loc[-2] :].tolist()


def test_noise_does_not_depend_on_the_rest_of_the_batch(harness):
    own = sequence([MASK, 5, MASK], start_pos=3)
    other = sequence([MASK] * 4, request_id="b")

    assert noise_keys_of_request_a(harness, other, own) == noise_keys_of_request_a(harness, own)


def test_noise_differs_by_position_step_and_seed(harness):
    own = sequence([MASK, MASK])

    keys = noise_keys_of_request_a(harness, own)
    keys += noise_keys_of_request_a(harness, own._replace(step=1))
    keys += noise_keys_of_request_a(harness, own, seed=2)

    assert len(set(map(tuple, keys))) == 6


def test_a_greedy_request_has_a_temperature_of_zero_in_any_batch(harness):
    greedy = sequence([MASK], request_id="b")
    random_requests = {"a": RequestSampling(temperature=0.5)}

    mixed = harness.pack(sequence([MASK]), greedy, random_requests=random_requests)
    assert mixed.temperatures.tolist() == [0.5, 0]
    assert harness.pack(greedy).temperatures.tolist() == [0]


def test_padding_writes_to_the_null_page_and_proposes_nothing(harness):
    harness.pack(*[sequence([MASK] * 4, start_pos=8)] * 3)  # This leaves stale values behind.
    harness.pack(sequence([5, MASK]))
    padded = harness.sizes._replace(num_tokens=4, num_segments=3, num_seqs=3, num_proposals=4)

    harness.buffers.pad(harness.sizes, padded)
    harness.buffers.prepare_upload(harness.sizes).send()

    inputs = harness.buffers.view(padded).device
    assert inputs.positions.tolist() == [0, 1, 0, 0]
    assert inputs.segment_indices.tolist() == [0, 0, 1, 1]
    assert inputs.query_start_loc.tolist() == [0, 2, 2, 2]
    assert inputs.seq_lens.tolist() == [2, 0, 0]
    assert pages_by_segment(inputs) == [[1], [0], [0]]
    assert inputs.proposal_start_loc.tolist() == [0, 1, 1, 1]
    assert inputs.logits_indices.tolist() == [1, 0, 0, 0]


def test_arrays_that_overflow_the_buffer_still_arrive(harness):
    sizes = harness.builder.build([sequence([5, MASK])], {}).sizes
    arrays = [
        np.arange(3, dtype=np.int64),
        np.arange(device_io.EXTRA_BYTES, dtype=np.int32).reshape(2, -1),
        np.arange(5, dtype=np.float32),
    ]

    upload = harness.buffers.prepare_upload(sizes)
    tensors = [upload.add(array) for array in arrays]
    upload.send()

    assert harness.buffers.view(sizes).device.input_ids.tolist() == [5, MASK]
    for tensor, array in zip(tensors, arrays):
        assert torch.equal(tensor, torch.from_numpy(array))


def test_a_sliding_window_gets_dummy_queries_up_to_its_radius(harness):
    harness.pack(
        sequence([MASK, MASK], start_pos=4, seq_len=20),
        sequence([MASK], start_pos=4, seq_len=6),
        sequence([MASK], start_pos=4),
    )

    upload = harness.buffers.prepare_upload(harness.sizes)
    padded = pad_queries(harness.buffers.host, harness.sizes, radius=3, upload=upload)
    upload.send()

    assert padded.query_start_loc.tolist() == [0, 5, 7, 8]
    assert padded.seq_lens.tolist() == [9, 6, 5]
    assert padded.output_indices.tolist() == [0, 1, 5, 7]
    assert padded.query_indices[padded.output_indices].tolist() == [0, 1, 2, 3]


@st.composite
def sequences(draw):
    """A sequence with some finalized blocks among its inputs, then its block, then a suffix."""
    block_length = draw(st.integers(1, 4))
    start_pos = block_length * draw(st.integers(0, 2))
    finalized = [5] * (block_length * draw(st.integers(0, 2)))
    block = draw(st.lists(st.sampled_from([MASK, 6]), min_size=block_length, max_size=block_length))
    block_start = start_pos + len(finalized)
    block_causal = AttentionPattern(causal_end=block_start, block_size=block_length)
    return sequence(
        finalized + block,
        start_pos,
        seq_len=block_start + block_length + draw(st.integers(0, 5)),
        attention=draw(st.sampled_from([BIDIRECTIONAL, block_causal])),
        block_start=block_start,
        block=block,
    )


@settings(derandomize=True, deadline=None)
@given(st.lists(sequences(), min_size=1, max_size=6))
def test_any_batch_agrees_with_a_loop_over_its_tokens(batch):
    positions = []
    num_visible_positions = []
    logits_indices = []
    for seq in batch:
        for position, token_id in enumerate(seq.input_ids, seq.start_pos):
            if token_id == MASK:
                logits_indices.append(len(positions))
            positions.append(position)
            if position < seq.attention.causal_end:
                block_size = seq.attention.block_size
                num_visible_positions.append((position // block_size + 1) * block_size)
            else:
                num_visible_positions.append(seq.seq_len)

    inputs = BuilderHarness().pack(*batch)

    assert inputs.positions.tolist() == positions
    assert inputs.seq_lens[inputs.segment_indices].tolist() == num_visible_positions
    assert inputs.logits_indices.tolist() == logits_indices
