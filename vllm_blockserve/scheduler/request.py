"""The scheduler's bookkeeping for one request."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.decoding.state import DecodeState


@dataclass(eq=False, slots=True)
class BlockRequest:
    """A request's place in the queue and its KV pages, beside its decoding state."""

    state: DecodeState
    priority: int = 0  # As in vLLM, lower goes first.
    call_id: str | None = None  # The requests of one API call share one place in the queue.
    # The end tokens, if the client has set `ignore_eos`. The output then goes on past them.
    padding_token_ids: Sequence[int] = ()

    arrival_index: int = 0
    waiting_since: float = 0.0  # When it last ran, or else entered the queue.
    has_started: bool = False
    is_suspended: bool = False  # Whether it waits for its grammar, and so can't be in a batch.

    page_ids: list[int] = field(default_factory=list)
    unconditional_page_ids: list[int] = field(default_factory=list)  # For guidance.
    lora_salt: str = ""  # Stands for the adapter weights that the pages' KV was computed with.

    # Whether the current block has had a pass since the request last got its pages.
    is_mid_block: bool = False
    # The tokens computed for the current block after that pass. Time slices count these.
    num_tokens_computed_for_block: int = 0

    # The request's last step, as (input, output, sequence index). Drafts guess from its proposals.
    draft_source: tuple[SequenceInput, BatchOutput, int] | None = None

    @property
    def request_id(self) -> str:
        return self.state.request_id

    @property
    def is_preemptible(self) -> bool:
        return not self.is_mid_block or self.state.can_resume_mid_block

    def advance(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int]:
        """Apply a pass's output, and return the tokens that it finalized."""
        state = self.state
        if self.is_mid_block:
            self.num_tokens_computed_for_block += state.max_tokens_per_pass
        finalized = state.advance(inputs, output, seq_index)
        self.has_started = True
        self.is_mid_block = not state.at_block_boundary
        if state.at_block_boundary:
            self.num_tokens_computed_for_block = 0
        return finalized

    def on_preempted(self) -> None:
        """The block keeps its tokens. The next passes compute the lost KV again."""
        self.page_ids = []
        self.unconditional_page_ids = []
        self.is_mid_block = False
        self.num_tokens_computed_for_block = 0
        self.draft_source = None
        self.state.set_num_computed_tokens(0)
