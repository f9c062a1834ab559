"""Decides what a reply is compared with: the file's answer, or the baseline's reply."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from vllm_blockserve.bench.workloads import Request, is_correct


@dataclass(frozen=True)
class Scorer:
    metric: Literal["accuracy", "agreement"]
    expected: dict[int, str]  # By the index of each prompt that is scored.
    pattern: re.Pattern[str] | None

    def correct_by_prompt(self, replies: Sequence[str]) -> list[bool]:
        """For each scored prompt, whether its reply is the expected one."""
        return [
            is_correct(self._extract(replies[index]), self._extract(expected))
            for index, expected in self.expected.items()
        ]

    def score(self, replies: Sequence[str]) -> float:
        return sum(self.correct_by_prompt(replies)) / len(self.expected)

    def _extract(self, text: str) -> str:
        """A text with no match stays whole, so that two such texts don't count as equal."""
        matches = self.pattern.findall(text) if self.pattern else []
        return next((match for match in reversed(matches) if match), text)


def choose_scorer(
    requests: Sequence[Request],
    baseline_replies: Sequence[str],
    max_loss: float,
    pattern: re.Pattern[str] | None = None,
    ignore_answers: bool = False,
) -> tuple[Scorer, list[str]]:
    """The scorer, and notes on what it leaves out."""
    notes = []
    indices = _first_of_each_prompt(requests)
    if len(indices) < len(requests):
        notes.append(
            f"Prompts that repeat an earlier one: {len(requests) - len(indices)}. They are timed "
            "but not scored, since a greedy reply to the same prompt is no new evidence."
        )
    if pattern:
        num_unmatched = sum(not any(pattern.findall(baseline_replies[index])) for index in indices)
        if num_unmatched:
            notes.append(
                f"--extract matches nothing in {num_unmatched} of the {len(indices)} replies of "
                "one token a pass. Such a reply is compared whole."
            )

    agreement = Scorer("agreement", {index: baseline_replies[index] for index in indices}, pattern)
    answers = {index: answer for index in indices if (answer := requests[index].answer) is not None}
    if ignore_answers or not answers:
        return agreement, notes

    accuracy = Scorer("accuracy", answers, pattern)
    baseline_accuracy = accuracy.score(baseline_replies)
    if baseline_accuracy <= max_loss:
        index = list(answers)[accuracy.correct_by_prompt(baseline_replies).index(False)]
        notes.append(
            f"One token a pass has an accuracy of {baseline_accuracy:.1%}, so even a setting that "
            "gets nothing right would be within the loss. Agreement is scored instead. A reply "
            f"must equal its answer, and that to prompt {index + 1} is "
            f"{baseline_replies[index]!r:.80} against {answers[index]!r:.80}. "
            "To compare a part of each, use --extract."
        )
        return agreement, notes
    if len(answers) < len(indices):
        notes.append(
            f"Prompts with no answer: {len(indices) - len(answers)}. They are timed but not "
            "scored. To score agreement on all, use --ignore-answers."
        )
    return accuracy, notes


def _first_of_each_prompt(requests: Sequence[Request]) -> list[int]:
    first_indices: dict[str, int] = {}
    for index, request in enumerate(requests):
        first_indices.setdefault(json.dumps(request.prompt), index)
    return list(first_indices.values())
