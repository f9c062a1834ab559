"""How far attention reaches, and so what a pass computes and which KV lasts."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from vllm_blockserve.decoding.attention import BIDIRECTIONAL, AttentionPattern
from vllm_blockserve.decoding.options import RequestOptions

if TYPE_CHECKING:
    from vllm_blockserve.decoding.diffusion import Canvas

SUB_BLOCK_LENGTH = 8
NO_SUB_BLOCKS = dict.fromkeys(
    ("sub_block_length", "sub_block_cache"), "its blocks have no sub-blocks"
)


class Span(NamedTuple):
    """One pass over a canvas."""

    first: int  # it computes the positions first:end
    end: int
    width: int
    low: int = 0  # the masks in block[low:high] propose
    high: int = 0
    shift: int = 0
    cuts: AttentionPattern = BIDIRECTIONAL
    is_step: bool = True  # whether it counts as a step of the block's rule
    repeats: bool = False  # whether the block's later passes have this very span


class DecodingScheme(ABC):
    # The options, or "option=value", that mean nothing under this reach, each with the reason.
    unsupported_options: ClassVar[dict[str, str]]
    is_block_causal: ClassVar[bool]

    def first_block_start(self, prompt_len: int, block_length: int) -> int:
        """Where the first block starts."""
        return prompt_len

    @abstractmethod
    def span(self, canvas: "Canvas", block: list[int], step: int) -> Span:
        """The pass that the canvas needs with its open block in this state. Within a block, passes never grow."""

    def can_resume(self, canvas: "Canvas") -> bool:
        """Whether a block under way can lose its pages, and neither its tokens nor its progress."""
        return True

    def causal_block_size(self, block_length: int) -> int:
        """Where KV is kept, runs of this many positions before the open block see each other."""
        return 1

    def sub_block_length(self, options: RequestOptions) -> int:
        """The block is filled in parts of this size, from the left."""
        return options.block_length

    def most_reused(self, canvas: "Canvas") -> int:
        """How many positions' KV may come from another request."""
        return 0

    def quota(self, canvas: "Canvas") -> int:
        """How many positions a quota spreads over the steps of a block that has just opened."""
        return canvas.masks


class Bidirectional(DecodingScheme):
    """Every position sees the whole row, so each block opens with a refresh of all KV."""

    unsupported_options = NO_SUB_BLOCKS
    is_block_causal = False

    def span(self, canvas: "Canvas", block: list[int], step: int) -> Span:
        options, start, shift, size = (
            canvas.options,
            canvas.start,
            canvas.model.logit_shift,
            len(block),
        )
        width = (
            canvas.end
            if options.suffix == "full"
            else min(start + size + options.suffix, canvas.end)
        )
        if step and options.cache != "none":
            if not canvas.kept:  # The pages were lost, so the refresh is done again.
                return Span(0, width, width, is_step=False)
            return Span(
                start,
                start + size if options.cache == "dual" else width,
                width,
                0,
                size,
                shift,
                repeats=True,
            )
        finished_blocks = (start - canvas.prompt_len) // options.block_length
        first = (
            canvas.kept
            if options.cache != "none" and finished_blocks % options.refresh_interval
            else 0
        )
        # Later passes can't see the shifted logits of the block's first position.
        first_alone = (
            shift and not step and options.rule != "dream" and block[0] == canvas.model.mask_id
        )
        return Span(first, width, width, 0, 1 if first_alone else size, shift)


class BlockCausal(DecodingScheme):
    """No position sees a later block, and blocks stand at absolute positions. A finished block's KV is final."""

    unsupported_options = (
        NO_SUB_BLOCKS
        | dict.fromkeys(
            ("suffix", "cache", "refresh_interval"),
            "no position sees a later block, so its KV is exact",
        )
        | dict.fromkeys(
            ("template", "rule=dream"),
            "no position sees a later block, and this needs the whole answer",
        )
        | dict.fromkeys(
            ("guidance", "continuation"), "it has never seen a mask in a block before the open one"
        )
    )
    is_block_causal = True
    # Whether the pass before a block proposes that block's first token.
    seeds = False

    def first_block_start(self, prompt_len: int, block_length: int) -> int:
        return prompt_len - prompt_len % self.causal_block_size(block_length)

    def causal_block_size(self, block_length: int) -> int:
        return block_length

    def span(self, canvas: "Canvas", block: list[int], step: int) -> Span:
        start, first, stride = (
            canvas.start,
            canvas.kept,
            self.causal_block_size(canvas.options.block_length),
        )
        seeding = self._seeding(canvas, block)
        end, chunk = (
            start if seeding else start + len(block),
            max(canvas.model.max_prefill_chunk // stride, 1) * stride,
        )
        if first < start and end - first > chunk:
            end = min(first + chunk, start)
            return Span(first, end, end, cuts=AttentionPattern(start, stride), is_step=False)
        cuts = AttentionPattern(start, stride)
        if seeding:
            return Span(first, end, end, 0, 1, 1, cuts, is_step=False)
        return Span(
            first,
            end,
            end,
            canvas.given,
            len(block),
            canvas.model.logit_shift,
            cuts,
            repeats=first == start,
        )

    def can_resume(self, canvas: "Canvas") -> bool:
        return canvas.kept == canvas.start

    def quota(self, canvas: "Canvas") -> int:
        return canvas.options.block_length

    def most_reused(self, canvas: "Canvas") -> int:
        return canvas.start - self._seeding(
            canvas, canvas.block
        )  # A seed needs the last position's logits.

    def _seeding(self, canvas: "Canvas", block: list[int]) -> bool:
        return self.seeds and not canvas.given and block[0] == canvas.model.mask_id


class CausalPrefix(BlockCausal):
    """Causal token by token, but for the open block."""

    seeds = True

    def causal_block_size(self, block_length: int) -> int:
        return 1


class SubBlocks(BlockCausal):
    """Block-causal, and only the leftmost sub-block that has masks proposes."""

    unsupported_options = {
        name: reason
        for name, reason in BlockCausal.unsupported_options.items()
        if name not in NO_SUB_BLOCKS
    } | {"rule=quota": "a quota counts a whole block, and it fills one sub-block at a time"}
    seeds = True

    def sub_block_length(self, options: RequestOptions) -> int:
        usual = (
            options.block_length if options.block_length % SUB_BLOCK_LENGTH else SUB_BLOCK_LENGTH
        )
        return options.sub_block_length or usual

    def span(self, canvas: "Canvas", block: list[int], step: int) -> Span:
        span, options, start = super().span(canvas, block, step), canvas.options, canvas.start
        if not span.is_step:
            return span
        size, first_mask = (
            self.sub_block_length(options),
            block.index(canvas.model.mask_id, span.low),
        )
        low = first_mask - first_mask % size
        high = min(low + size, len(block))
        if options.sub_block_cache and step and span.first == start and first_mask > low:
            span = span._replace(first=start + low, end=start + high)
        return span._replace(low=first_mask, high=high, repeats=False)

    def can_resume(self, canvas: "Canvas") -> bool:
        return super().can_resume(canvas) and not canvas.options.sub_block_cache
