"""What the passes have done, counted for the metrics."""

from dataclasses import dataclass

from vllm_blockserve.decoding.rows import Row


@dataclass(slots=True)
class Work:
    passes: int = 0
    row_passes: int = 0
    computed_tokens: int = 0
    refresh_tokens: int = 0
    fixed_tokens: int = 0
    budget_used: float = 0.0

    def count_pass(self, rows: list[Row], budget_used: float) -> None:
        self.passes += bool(rows)
        self.row_passes += len(rows)
        self.computed_tokens += sum(len(row.query) for row in rows)
        self.refresh_tokens += sum(len(row.query) for row in rows if row.first < row.start)
        self.budget_used += budget_used
