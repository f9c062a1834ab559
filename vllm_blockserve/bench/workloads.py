"""The requests of a benchmark, and the built-in sets of them."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from vllm_blockserve.toy import tasks

BUILT_IN_LIMIT = 160


@dataclass(frozen=True)
class Request:
    prompt: str | list[dict[str, str]]  # text, or chat messages
    answer: str | None = None
    max_tokens: int | None = None


@dataclass(frozen=True)
class Workload:
    name: str
    requests: list[Request]
    max_tokens: int
    scorer: Callable[[list[str]], float] | None = None

    def accuracy(self, replies: list[str]) -> float | None:
        if self.scorer:
            return self.scorer(replies)
        marks = [
            r.answer.strip() == reply.strip()
            for r, reply in zip(self.requests, replies)
            if r.answer is not None
        ]
        return sum(marks) / len(marks) if marks else None


def built_in(name: str, count: int, seed: int, scale: float = 1) -> list[Request]:
    """The first three follow, at 5/8 scale, the paper's lengths for GSM8K, HumanEval and TruthfulQA."""
    rng = random.Random(seed)
    return [_draw(rng, name, scale) for _ in range(count)]


def _draw(rng: random.Random, name: str, scale: float) -> Request:
    if name == "mixed":
        name = rng.choice(["long-prompt", "short-prompt", "short-answer", "short-answer"])
    if name == "short-answer":
        kind, length, prompt = (
            rng.choice(tasks.KINDS),
            min(2 + int(rng.expovariate(1 / 20)), 150),
            rng.gauss(124, 12),
        )
    else:
        kind = rng.choices(["up", "down", "repeat", "reverse"], [4, 4, 1, 1])[0]
        length = rng.randint(120, 150)
        prompt = rng.gauss(640, 110) if name == "long-prompt" else rng.lognormvariate(4.5, 0.45)
    question, answer = tasks.request(rng, kind, math.ceil(length * scale))
    filler = max(int(prompt * scale) - len(question.split()) - 15, 0)
    return Request(tasks.messages(rng, question, filler), answer)
