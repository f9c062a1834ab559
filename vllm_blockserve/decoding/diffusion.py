"""One request's row: the prompt, the finished blocks, the open block and what follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from vllm_blockserve.decoding.constraints import AnyOrder, Constraint, Editing, Grammar, LeftToRight
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import DEFAULT_OPTIONS, RequestOptions, with_implied_options
from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling, SequenceInput
from vllm_blockserve.decoding.schemes import Span
from vllm_blockserve.decoding.token_details import Notes
from vllm_blockserve.decoding.unmasking import Rule, rule_for


@dataclass(eq=False, slots=True)
class Canvas:
    """The model's reach says what a pass computes, the rule how much it fixes, and the order which of that is taken."""

    request_id: str
    tokens: list[int]  # the prompt, then every settled token
    max_tokens: int
    model: ModelSpec
    options: RequestOptions = DEFAULT_OPTIONS
    sampling: RequestSampling = field(default_factory=RequestSampling)
    priority: int = 0
    group: str | None = None  # the requests of a group wait in one place of the queue
    adapter_id: int = 0
    constraints: Sequence[Constraint] = ()
    grammar: Grammar | None = None  # one of the constraints
    closing: tuple[int, ...] = ()  # tokens after a continuation, which are never masked or scored

    # Set by the policy and its pool.
    arrival: int = 0
    waiting_since: float = 0.0
    pages: list[int] = field(default_factory=list)
    twin_pages: list[int] = field(default_factory=list)

    prompt_len: int = field(init=False)
    end: int = field(init=False)  # of the last block
    order: AnyOrder = field(init=False)
    notes: Notes | None = field(init=False)
    lanes: int = field(init=False)  # 2 with a twin
    penalized: bool = field(init=False)
    started: bool = field(init=False, default=False)
    kept: int = field(init=False, default=0)  # the positions before this one have KV
    fixed: int = field(init=False, default=0)  # how many masks its passes have filled

    # The open block.
    start: int = field(init=False)
    block: list[int] = field(init=False)
    given: int = field(init=False)  # how many of its tokens are the prompt's
    masks: int = field(init=False)
    rule: Rule = field(init=False)
    step: int = field(init=False)
    opened: bool = field(init=False)  # whether it has had a pass on the present pages
    spent: int = field(init=False)  # the tokens computed for it since that pass

    # The next pass.
    span: Span = field(init=False)
    cost: int = field(init=False)  # a bound on its tokens, and on those of the block's later passes
    breadth: int = field(init=False)  # its side of the paper's box

    def __post_init__(self) -> None:
        model, self.prompt_len = self.model, len(self.tokens)
        assert 0 < self.prompt_len < model.max_model_len
        self.max_tokens = min(self.max_tokens, model.max_model_len - self.prompt_len)
        options = self.options = with_implied_options(self.options, self.max_tokens)
        start = model.scheme.first_block_start(self.prompt_len, options.block_length)
        self.end = final_seq_len(self.prompt_len, self.max_tokens, model, options) + len(
            self.closing
        )
        self.lanes, self.penalized = 1 + bool(options.guidance), self.sampling.has_penalties
        if options.editing_threshold is not None:
            self.order = Editing(model.mask_id, options.editing_threshold, options.max_post_steps)
        elif self.constraints:
            logprobs_grammar = None if self.sampling.num_logprobs is None else self.grammar
            self.order = LeftToRight(model.mask_id, self.constraints, logprobs_grammar)
        else:
            self.order = AnyOrder(model.mask_id)
        noted = options.decode_order or self.sampling.num_logprobs is not None
        self.notes = Notes(self.sampling, model.mask_id) if noted else None
        self._open_block(start)

    @property
    def width(self) -> int:
        """How many positions the open block needs pages for."""
        return max(self.span.width, self.start + len(self.block))

    @property
    def pinned(self) -> bool:
        return self.opened and not self.model.scheme.can_resume(self)

    def next_rows(self) -> list[SequenceInput]:
        rows = self.order.rows(self.row(self.block, self.step, self.span))
        if self.lanes > 1:
            rows.append(self._twin(rows[0]))
        return rows

    def row(self, block: list[int], step: int, span: Span) -> SequenceInput:
        first, end, width, low, high, shift, cuts, is_step, _ = span
        start, stop, rule = self.start, self.start + len(block), self.rule
        if first == start and end == stop:
            query = block
        else:  # A pass that is no step comes before the steps, or does again what came before them.
            shown = block if is_step else self._blank(start, stop)
            row = self._context(first) + shown[max(first - start, 0) :] + self._blank(stop, end)
            query = row[: end - first]
        return SequenceInput(
            self.request_id, query, first, width, cuts, self.pages,
            start + low, block if high - low == len(block) else block[low:high], shift, step,
            rule.code, rule.limit(step), rule.measure, self.adapter_id, 'main',
 self._history(block) if self.penalized else None,
        )  # fmt: skip

    def advance(self, rows: list[SequenceInput], result: BatchOutput, index: int) -> list[int]:
        """Take the results of these rows, which begin at `index`, and give the tokens that they settled."""
        span, start, block, mask_id = self.span, self.start, self.block, self.model.mask_id
        self.spent += self.cost if self.opened else 0
        self.started = self.opened = True
        taken = self.order.take(rows, result, index) if span.high else []
        if taken is None:
            return []
        self.kept = start if span.end > start else span.end
        if span.high:
            if self.notes:
                self.notes.record(rows, result, index, taken)
            block = self.block = (
                taken
                if len(taken) == len(block)
                else block[: span.low] + taken + block[span.high :]
            )
            self.step += span.is_step
            masks = (block[self.given :] if self.given else block).count(mask_id)
            self.fixed, self.masks = self.fixed + self.masks - masks, masks
        if not self.order.is_final() or not span.high:
            self.plan()
            return []
        known = len(self.tokens)
        final = block.index(mask_id, self.given) if self.masks else len(block)
        if known < start:  # A template can begin with blocks that have no mask.
            self.tokens += self._blank(known, start)
        self.tokens += block[len(self.tokens) - start : final]
        if not self.masks:
            self._open_block(start + len(block))
            self.tokens += self._blank(len(self.tokens), self.start)
        elif not span.repeats:
            self.plan()
        return self.tokens[known:]

    def lose_pages(self) -> None:
        """The block keeps its state, and the next passes compute again the KV that it rests on."""
        self.pages, self.twin_pages, self.kept, self.opened, self.spent = [], [], 0, False, 0
        self.plan()

    def plan(self) -> None:
        span = self.span = self.model.scheme.span(self, self.block, self.step)
        tokens, least = span.end - span.first, len(self.block)
        self.cost = self.lanes * (tokens if tokens > least else least)
        self.breadth = self.cost if self.model.scheme.is_block_causal else self.lanes * span.width

    def _open_block(self, start: int) -> None:
        while start < self.end:
            self.block = self._blank(start, min(start + self.options.block_length, self.end))
            self.given = max(self.prompt_len - start, 0)
            self.masks = self.block[self.given :].count(self.model.mask_id)
            if self.masks:
                break
            start += len(self.block)
        self.start, self.step, self.opened, self.spent = start, 0, False, 0
        if start < self.end:
            self.plan()
            first_alone = self.span.is_step and self.span.high < len(self.block)
            self.rule = rule_for(
                self.options,
                self.model.scheme.quota(self),
                first_alone,
                self.model.strict_threshold,
            )

    def _context(self, first: int) -> list[int]:
        """The tokens from `first` up to the open block."""
        return self.tokens[first : self.start] + self._blank(
            max(len(self.tokens), first), self.start
        )

    def _blank(self, first: int, end: int) -> list[int]:
        """What these positions hold before any pass."""
        prompt_len, template = self.prompt_len, self.options.template
        if first >= end:
            return []
        low, high = max(first - prompt_len, 0), max(end - prompt_len, 0)
        answer = list(template[low:high]) if template else [self.model.mask_id] * (high - low)
        return self.tokens[first : min(end, prompt_len)] + answer

    def _twin(self, main: SequenceInput) -> SequenceInput:
        """The same row, with a mask in place of every token that the request gave."""
        mask_id, blank = (
            self.model.mask_id,
            self._blank(main.start_pos, main.start_pos + len(main.input_ids)),
        )
        query = [token if was == mask_id else mask_id for token, was in zip(main.input_ids, blank)]
        return main._replace(input_ids=query, page_ids=self.twin_pages, role="unconditional")

    def _history(self, block: list[int]) -> list[int]:
        return self._context(self.prompt_len) + [
            token for token in block[self.given :] if token != self.model.mask_id
        ]


def final_seq_len(
    prompt_len: int, max_tokens: int, model: ModelSpec, options: RequestOptions
) -> int:
    """Of the finished row, for options that are spelled out. The last block is whole unless the context ends in it."""
    if options.continuation:
        return prompt_len + len(options.continuation)
    if options.template:
        return prompt_len + len(options.template)
    start, length = (
        model.scheme.first_block_start(prompt_len, options.block_length),
        options.block_length,
    )
    return min(
        start + -(-(prompt_len + max_tokens - start) // length) * length, model.max_model_len
    )
