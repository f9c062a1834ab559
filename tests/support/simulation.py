"""A policy driven by made-up passes: real canvases, a counted page pool, and no model."""

from typing import NamedTuple

from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.protocol import BatchOutput
from vllm_blockserve.scheduler.policies import TIME_SLICE_TOKENS

MASK, WORD, PAGE = 5, 9, 16


class Job(NamedTuple):
    prompt: int
    blocks: int
    priority: int = 0


class Round(NamedTuple):
    running: str
    box: tuple[int, int]


class Pool:
    def __init__(self, pages):
        self.size = self.free = pages
        self.preempted = []

    def reserve(self, canvas):
        needed = max(-(-canvas.width // PAGE) - len(canvas.pages), 0)
        if needed > self.free:
            return False
        self.free -= needed
        canvas.pages = canvas.pages + [0] * needed
        return True

    def release(self, canvas):
        assert not canvas.opened or canvas.spent >= TIME_SLICE_TOKENS, "preempted within a turn"
        assert not canvas.pinned
        self.preempted.append(canvas.request_id)
        self.free += len(canvas.pages)


class Simulation:
    """One pass takes one second."""

    def __init__(
        self,
        policy,
        budget,
        max_num_seqs=64,
        pages=10_000,
        max_wait=1e9,
        sort=True,
        max_model_len=4096,
        **model,
    ):
        self.pool, self.rules, self.now = Pool(pages), ModelSpec(MASK, max_model_len, **model), 0
        self.policy = policy(self.pool, budget, max_num_seqs, max_wait, sort)
        self.live = {}

    def add(self, name, job, group=None, **options):
        options = RequestOptions(**options)
        max_tokens = min(job.blocks * options.block_length, self.rules.max_model_len - job.prompt)
        self.live[name] = Canvas(
            name,
            [WORD] * job.prompt,
            max_tokens,
            self.rules,
            options,
            priority=job.priority,
            group=group,
        )
        self.policy.add(self.live[name], self.now)

    def end(self, name):
        canvas = self.live.pop(name)
        self.policy.remove(canvas)
        self.pool.free += len(canvas.pages)

    def run_pass(self, fix=lambda canvas: 10_000):
        """Returns {name: row}. `fix` says how many positions the pass fixes in a row."""
        plan = self.policy.plan(self.now)
        self.now += 1
        rows = {canvas.request_id: canvas.next_rows()[0] for canvas in plan.rows}
        for canvas in plan.rows:
            row, canvas.waiting_since = rows[canvas.request_id], self.now
            fixed = row.mask_indices(MASK)[: fix(canvas)]
            block = [WORD if place in fixed else token for place, token in enumerate(row.block)]
            canvas.advance([row], BatchOutput([block], [], None, None), 0)
            if len(canvas.tokens) - canvas.prompt_len >= canvas.max_tokens:
                self.end(canvas.request_id)
        return rows

    def rounds(self, **jobs):
        for name, job in jobs.items():
            self.add(name, job)
        trace = []
        while self.live:
            rows = self.run_pass()
            trace.append(
                Round(
                    " ".join(sorted(rows)), (len(rows), max(row.seq_len for row in rows.values()))
                )
            )
        return trace
