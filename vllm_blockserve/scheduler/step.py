"""Exact drafts: beside a block's true state, compute states that it may reach, and take those that it does."""

from typing import NamedTuple, Protocol

from blockserve_kernels import codes
from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.drafts import Leftover, guess
from vllm_blockserve.decoding.protocol import MAX_DRAFTS_PER_BATCH, BatchOutput, SequenceInput


class Lender(Protocol):
    def borrow(self, row: SequenceInput) -> list[int] | None: ...


class Draft(NamedTuple):
    block: list[int]
    row: SequenceInput
    row_index: int  # in its pass


class Drafter:
    def __init__(self, lender: Lender) -> None:
        self._lender = lender
        self._drafts: dict[Canvas, list[Draft]] = {}
        # What last advanced each canvas. Its proposals are read only if there is room for a draft.
        self._sources: dict[Canvas, tuple[SequenceInput, BatchOutput, int]] = {}

    def add_drafts(
        self, canvases: list[Canvas], rows: list[SequenceInput], most: int, room: int
    ) -> int:
        """Append up to `most` drafts for each canvas, of `room` tokens in all, and say how many tokens they have."""
        sources, self._sources, self._drafts = self._sources, {}, {}
        hopeful = [canvas for canvas in canvases if canvas in sources and self._can_draft(canvas)][
            :MAX_DRAFTS_PER_BATCH
        ]
        tokens = 0
        for nth, canvas in enumerate(hopeful):
            sharers, rows_left = (
                len(hopeful) - nth,
                MAX_DRAFTS_PER_BATCH - sum(map(len, self._drafts.values())),
            )
            affordable = min((room - tokens) // canvas.cost, rows_left)
            if (count := min(most, -(-affordable // sharers))) > 0:
                drafts = self._drafts[canvas] = self._draft(
                    canvas, sources[canvas], count, len(rows)
                )
                rows += [draft.row for draft in drafts]
                tokens += sum(len(draft.row.input_ids) for draft in drafts)
        return tokens

    def follow(
        self, canvas: Canvas, row: SequenceInput, result: BatchOutput, index: int
    ) -> tuple[list[int], int]:
        """After its own row, advance the canvas through the drafts that came true: their tokens and their number."""
        settled, taken, drafts = list[int](), 0, self._drafts.get(canvas, [])
        while canvas.step and (
            draft := next((d for d in drafts if self._came_true(canvas, d)), None)
        ):
            _, row, index = draft
            if (
                codes.FAILED in result.blocks[index]
            ):  # The next pass finds the fault, if the reply gets that far.
                return settled, taken
            drafts.remove(draft)
            settled += canvas.advance([row], result, index)
            taken += 1
        self._sources[canvas] = row, result, index
        return settled, taken

    def _can_draft(self, canvas: Canvas) -> bool:
        """A draft starts from KV that is there already, and from a state that is all in the block's tokens."""
        alone = (
            canvas.order.allows_drafts and canvas.lanes == 1 and not canvas.options.sub_block_cache
        )
        return alone and canvas.step > 0 and canvas.kept == canvas.start

    def _draft(
        self, canvas: Canvas, source: tuple[SequenceInput, BatchOutput, int], count: int, index: int
    ) -> list[Draft]:
        (row, result, source_index), mask_id, drafts = source, canvas.model.mask_id, list[Draft]()
        places = (row.block_start - canvas.start + place for place in row.mask_indices(mask_id))
        proposed = map(Leftover, places, *result.proposals(source_index))
        leftovers = [leftover for leftover in proposed if canvas.block[leftover.place] == mask_id]
        for fills, steps in guess(leftovers, canvas.rule, canvas.step, canvas.masks, count):
            block, step = list(canvas.block), canvas.step + steps
            for fill in fills:
                block[fill.place] = fill.token
            row = canvas.row(block, step, canvas.model.scheme.span(canvas, block, step))
            if (pages := self._lender.borrow(row)) is None:
                break
            drafts.append(
                Draft(block, row._replace(page_ids=pages, role="draft"), index + len(drafts))
            )
        return drafts

    def _came_true(self, canvas: Canvas, draft: Draft) -> bool:
        """The step keys the noise and picks the limit. Beyond those, it has no part in a result."""
        same_noise = draft.row.step == canvas.step or not canvas.sampling.temperature
        return (
            draft.block == canvas.block
            and same_noise
            and draft.row.threshold == canvas.rule.limit(canvas.step)
        )
