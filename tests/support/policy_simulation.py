"""A scheduling policy with real decoding states, but a counter for a KV cache and no model."""

from typing import NamedTuple

from fake_worker import MASK, TOKEN, batch_output

from vllm_blockserve.decoding.diffusion import DiffusionState
from vllm_blockserve.decoding.math_utils import cdiv
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.protocol import RequestSampling
from vllm_blockserve.scheduler.fairness import TIME_SLICE_TOKENS
from vllm_blockserve.scheduler.request import BlockRequest

PAGE_SIZE = 16
NEVER = 1e9  # As `max_wait`, it turns aging off.


class Pass(NamedTuple):
    request_ids: str  # Sorted, and joined by spaces.
    max_seq_len: int


def is_within_time_slice(request):
    return request.is_mid_block and request.num_tokens_computed_for_block < TIME_SLICE_TOKENS


class PageCounter:
    def __init__(self, num_pages):
        self.num_free = num_pages
        self.preempted_ids = []

    def allocate(self, request):
        num_new = max(cdiv(request.state.num_kv_slots, PAGE_SIZE) - len(request.page_ids), 0)
        if num_new > self.num_free:
            return False
        self.num_free -= num_new
        request.page_ids = request.page_ids + [0] * num_new
        return True

    def preempt(self, request):
        assert not is_within_time_slice(request)
        assert request.is_preemptible
        self.preempted_ids.append(request.request_id)
        self.num_free += len(request.page_ids)


class Simulation:
    """Each pass takes one second. Blocks have 32 tokens, unless a request's options differ."""

    def __init__(
        self,
        policy_class,
        token_budget,
        max_num_seqs=64,
        num_pages=10_000,
        max_wait=NEVER,
        sort_by_length=True,
        max_model_len=4096,
        **model_spec,
    ):
        self.token_budget = token_budget
        self.max_num_seqs = max_num_seqs
        self.pages = PageCounter(num_pages)
        self.spec = ModelSpec(MASK, max_model_len, **model_spec)
        self.policy = policy_class(self.pages, token_budget, max_num_seqs, max_wait, sort_by_length)
        self.unfinished = {}
        self.now = 0

    def add(self, request_id, prompt_len, num_blocks, priority=0, call_id=None, **options):
        options = RequestOptions(**options)
        state = DiffusionState(
            request_id=request_id,
            prompt_token_ids=[TOKEN] * prompt_len,
            max_tokens=num_blocks * options.block_length,
            spec=self.spec,
            options=options,
            sampling=RequestSampling(),
        )
        self.unfinished[request_id] = BlockRequest(state, priority, call_id)
        self.policy.add(self.unfinished[request_id], self.now)

    def remove(self, request_id):
        request = self.unfinished.pop(request_id)
        self.policy.remove(request)
        self.pages.num_free += len(request.page_ids)

    def run_pass(self, num_unmasked=lambda request_id: None):
        """Return each scheduled request's input, by its id.

        `num_unmasked` says how many tokens the pass unmasks for a request. None is all of them.
        """
        batch = self.policy.schedule(self.now)
        self.now += 1
        inputs = {}
        for request in batch.requests:
            state = request.state
            (sequence,) = state.build_inputs(request.page_ids, [])
            inputs[request.request_id] = sequence

            block = list(sequence.block)
            for index in sequence.mask_indices(MASK)[: num_unmasked(request.request_id)]:
                block[index] = TOKEN
            request.waiting_since = self.now
            request.advance([sequence], batch_output([block]), seq_index=0)
            if len(state.token_ids) - state.prompt_len >= state.max_tokens:
                self.remove(request.request_id)
        return inputs

    def run_to_completion(self):
        """Unmask a whole block in each pass, so that a pass is a block-cycle."""
        passes = []
        while self.unfinished:
            inputs = self.run_pass()
            max_seq_len = max(sequence.seq_len for sequence in inputs.values())
            passes.append(Pass(" ".join(sorted(inputs)), max_seq_len))
        return passes
