"""One request's row: the prompt, the finished blocks, the open block and the suffix."""

from dataclasses import dataclass, field

from blockserve_kernels import codes
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.rows import Row, Sampling

RULES = {"threshold": codes.THRESHOLD, "quota": codes.QUOTA, "factor": codes.FACTOR}
MEASURES = {"probability": codes.PROBABILITY, "margin": codes.MARGIN, "entropy": codes.ENTROPY}


@dataclass(frozen=True, slots=True)
class ModelRules:
    mask_id: int
    max_model_len: int
    logit_shift: int = 0


@dataclass(eq=False, slots=True)
class Canvas:
    request_id: str
    tokens: list[int]  # the prompt, then every settled token
    max_tokens: int
    model: ModelRules
    options: RequestOptions = field(default_factory=RequestOptions)
    sampling: Sampling = field(default_factory=Sampling)
    priority: int = 0

    # Set by the policy.
    arrival: int = 0
    waiting_since: float = 0.0
    pages: list[int] = field(default_factory=list)

    prompt_len: int = field(init=False)
    start: int = field(init=False)
    width: int = field(init=False)
    block: list[int] = field(init=False)
    step: int = field(init=False)
    has_kv: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        assert 0 < len(self.tokens) < self.model.max_model_len
        self.prompt_len = len(self.tokens)
        self._open_block(self.prompt_len)

    @property
    def started(self) -> bool:
        return len(self.tokens) > self.prompt_len

    @property
    def first(self) -> int:
        """The first position that the next pass computes."""
        options = self.options
        if options.cache == "none":
            return 0
        if self.step:
            return self.start
        finished_blocks = (self.start - self.prompt_len) // options.block_length
        reuses_kv = self.has_kv and finished_blocks % options.refresh_interval
        return self.start - options.block_length if reuses_kv else 0

    @property
    def cost(self) -> int:
        """How many tokens the next pass computes. It never rises within a block."""
        return len(self.block) if self.step and self.options.cache == "dual" else self.width - self.first

    def next_row(self) -> Row:
        mask_id, block, first = self.model.mask_id, self.block, self.first
        if self.step and self.options.cache == "dual":
            query = block
        else:
            query = self.tokens[first : self.start] + block + [mask_id] * (self.width - self.start - len(block))
        if self.model.logit_shift and not self.step:
            places = [0]  # Later passes can't see this position's logits.
        else:
            places = [place for place, token in enumerate(block) if token == mask_id]
        return Row(
            query, first, self.width, self.start, block, self.step, places, self.pages,
            RULES[self.options.rule], self._limit(), MEASURES[self.options.confidence],
            self.sampling, self._history() if self.sampling.penalizes else None,
        )  # fmt: skip

    def advance(self, block: list[int]) -> list[int]:
        """Take the block that a pass returned, and give the tokens that it settled."""
        mask_id = self.model.mask_id
        fixed_run = block.index(mask_id) if mask_id in block else len(block)
        settled = block[len(self.tokens) - self.start : fixed_run]
        self.tokens += settled
        self.has_kv = True
        if fixed_run == len(block):
            self._open_block(self.start + len(block))
        else:
            self.block, self.step = block, self.step + 1
        return settled

    def lose_pages(self) -> None:
        """A block that was under way starts again, and so comes to the same tokens."""
        self.pages, self.has_kv = [], False
        self._open_block(self.start)

    def _open_block(self, start: int) -> None:
        length, suffix = self.options.block_length, self.options.suffix
        end = min(self.prompt_len + -(-self.max_tokens // length) * length, self.model.max_model_len)
        self.start, self.step = start, 0
        self.block = [self.model.mask_id] * min(length, end - start)
        self.width = end if suffix == "full" else min(start + length + suffix, end)

    def _limit(self) -> float:
        options = self.options
        if options.rule != "quota":
            return options.threshold if options.rule == "threshold" else options.factor
        shift = self.model.logit_shift
        if self.step < shift:
            return 1
        base, extra = divmod(len(self.block) - shift, (options.steps or options.block_length) - shift)
        return base + (self.step - shift < extra)

    def _history(self) -> tuple[list[int], list[int]]:
        fixed = [token for token in self.block if token != self.model.mask_id]
        return self.tokens[: self.prompt_len], self.tokens[self.prompt_len : self.start] + fixed
