"""What the scheduler asks of any request, whether it generates text or scores it."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

from vllm_blockserve.decoding.attention import BIDIRECTIONAL, AttentionPattern
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling, SequenceInput
from vllm_blockserve.decoding.token_details import TokenDetailsRecorder


class Phase(Enum):
    """What a request's next forward pass does."""

    # A denoising step that computes the current block, and reads the rest from the KV cache.
    DENOISE = auto()

    # Bidirectional models.
    REFRESH = auto()  # A denoising step that also computes the KV of the whole sequence again.
    RECOMPUTE = auto()  # Repeats the block's refresh after a preemption. It proposes nothing.
    SCORE = auto()  # One Monte Carlo sample of a continuation's likelihood.

    # Block-causal models.
    PREFILL = auto()  # Writes the KV of a chunk of finalized tokens. It proposes nothing.
    COMMIT = auto()  # A denoising step that also writes the KV of the tokens before the block.
    FIRST_TOKEN = auto()  # Writes that KV, and predicts the block's first token autoregressively.


class PassPlan(NamedTuple):
    """One forward pass over one request."""

    phase: Phase
    # The pass computes the positions [start_pos, end_pos), which attend to [0, seq_len).
    start_pos: int
    end_pos: int
    seq_len: int
    attention: AttentionPattern = BIDIRECTIONAL
    # The masks in block[propose_start:propose_end] get proposals.
    propose_start: int = 0
    propose_end: int = 0
    logit_shift: int = 0
    # True if the block's remaining passes all have this plan, which saves planning them.
    repeats_until_block_ends: bool = False


class DecodeState(ABC):
    """Decoding state of one request: its tokens, its current block and its next pass.

    The scheduler calls `build_inputs`, runs the forward pass, and hands the output to `advance`.
    """

    # The current block. `step` counts its denoising steps so far.
    block_start: int
    block: list[int]
    step: int

    next_pass: PassPlan
    # An upper bound on the tokens computed by the next pass, and by the block's later ones.
    max_tokens_per_pass: int
    # The request's side of the paper's bounding box.
    padded_len: int

    def __init__(
        self,
        request_id: str,
        prompt_token_ids: list[int],
        options: RequestOptions,
        sampling: RequestSampling,
        mask_id: int,
        lora_id: int,
    ) -> None:
        assert prompt_token_ids
        self.request_id = request_id
        self.options = options
        self.sampling = sampling
        self.mask_id = mask_id
        self.lora_id = lora_id
        self.prompt_len = len(prompt_token_ids)
        # Classifier-free guidance runs an unconditional branch beside the request's own.
        self.num_branches = 2 if options.guidance else 1

        self.token_ids = list(prompt_token_ids)  # The prompt, then every finalized token.
        self.num_computed_tokens = 0  # The positions before this one have KV.
        self.num_unmasked_tokens = 0
        self.at_block_boundary = True  # True until the current block has had a pass.

        self.token_details: TokenDetailsRecorder | None = None
        if options.decode_order or sampling.num_logprobs is not None:
            self.token_details = TokenDetailsRecorder(sampling, mask_id)

    @abstractmethod
    def build_inputs(
        self, page_ids: list[int], unconditional_page_ids: list[int]
    ) -> list[SequenceInput]:
        """The request's sequences in the next pass. The first is the main one."""

    @abstractmethod
    def advance(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int]:
        """Apply a pass's output, in which `inputs` begin at `seq_index`.

        Returns the tokens that the pass finalized.
        """

    @property
    def num_kv_slots(self) -> int:
        """How many positions the current block needs KV pages for."""
        return max(self.next_pass.seq_len, self.block_start + len(self.block))

    @property
    def causal_block_size(self) -> int:
        """A position's KV depends on the tokens up to the next multiple of this."""
        return 1

    @property
    def max_prefix_cache_hit(self) -> int:
        """How many positions may take their KV from the prefix cache."""
        return 0

    @property
    def can_resume_mid_block(self) -> bool:
        """Whether a preemption within the current block would lose neither tokens nor progress."""
        return True

    def set_num_computed_tokens(self, num_tokens: int) -> None:
        """After a prefix cache hit, or with 0 after a preemption. The block keeps its tokens."""
        self.num_computed_tokens = num_tokens

    def unfinalized_tokens(self) -> list[int | None]:
        """The part of the current block that the client has not been sent, with None for a mask."""
        return []
