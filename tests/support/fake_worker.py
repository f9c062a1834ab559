"""Decoding states driven by outputs that the test writes itself, in place of a worker's."""

import itertools

import numpy as np

from vllm_blockserve.decoding.constraints import Constraints
from vllm_blockserve.decoding.diffusion import DiffusionState
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling

MASK = 5
TOKEN = 9  # Any token but the mask.
VOCAB_SIZE = 60


def make_state(
    prompt=(1, 2, 3), max_tokens=8, options=None, spec=None, sampling=None, bad_words=None
):
    """A request with blocks of 4. `options`, `spec` and `sampling` are dicts of changed fields."""
    sampling = RequestSampling(**sampling or {})
    constraints = Constraints(None, bad_words, sampling, MASK, VOCAB_SIZE) if bad_words else None
    return DiffusionState(
        request_id="request",
        prompt_token_ids=list(prompt),
        max_tokens=max_tokens,
        spec=ModelSpec(mask_id=MASK, max_model_len=1024, **spec or {}),
        options=RequestOptions(**{"block_length": 4} | (options or {})),
        sampling=sampling,
        constraints=constraints,
    )


def batch_output(blocks, proposals=()):
    """`proposals` has, for each sequence, a (token id, confidence) pair for each of its masks."""
    pairs = list(itertools.chain(*proposals))
    return BatchOutput(
        blocks=blocks,
        proposal_start_loc=[0, *itertools.accumulate(map(len, proposals))],
        proposed_token_ids=np.array([token_id for token_id, _ in pairs], np.int64),
        confidences=np.array([confidence for _, confidence in pairs], np.float32),
    )


def next_inputs(state):
    return state.build_inputs(page_ids=[], unconditional_page_ids=[])


def run_pass(state, block, proposals=()):
    """Advance by a pass after which the block reads `block`. Return the finalized tokens."""
    return state.advance(next_inputs(state), batch_output([block], [proposals]), seq_index=0)
