"""What the passes have done, counted for the metrics."""

from dataclasses import dataclass


@dataclass
class Work:
    passes: int = 0
    row_passes: int = 0
    computed_tokens: int = 0
    refresh_tokens: int = 0
    fixed_tokens: int = 0
    budget_used: float = 0.0
    drafts_made: int = 0
    drafts_taken: int = 0
