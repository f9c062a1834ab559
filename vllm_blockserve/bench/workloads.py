"""A workload is the list of requests that a run sends. This module also makes the built-in ones."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from vllm_blockserve.toy import tasks

Chat = list[dict[str, str]]

# About how many tokens the chat template and a question's punctuation add to a toy's prompt.
NUM_TEMPLATE_TOKENS = 15


@dataclass(frozen=True)
class Request:
    """One request, before tokenization. `--list-prompts` prints these fields."""

    prompt: str | Chat
    answer: str | None = None  # The correct reply, if it is known.
    max_tokens: int | None = None  # Overrides the workload's.


@dataclass(frozen=True)
class Workload:
    name: str
    requests: list[Request]
    max_tokens: int
    # A task's own function from the replies to their accuracy.
    scorer: Callable[[list[str]], float] | None = None

    def accuracy(self, replies: list[str]) -> float | None:
        """The scorer's figure, or else the share of known answers that the replies equal."""
        if self.scorer:
            return self.scorer(replies)
        verdicts = [
            is_correct(reply, request.answer)
            for request, reply in zip(self.requests, replies)
            if request.answer is not None
        ]
        if not verdicts:
            return None
        return sum(verdicts) / len(verdicts)


def is_correct(reply: str, answer: str) -> bool:
    return reply.strip() == answer.strip()


def built_in_requests(
    workload: str, num_requests: int, seed: int, length_scale: float = 1
) -> list[Request]:
    """Random requests in the toy models' language.

    The lengths follow the paper's at 5/8 scale: GSM8K's for `long-prompt`, HumanEval's for
    `short-prompt` and TruthfulQA's for `short-answer`. `mixed` draws from all three.
    """
    rng = random.Random(seed)
    return [_random_request(rng, workload, length_scale) for _ in range(num_requests)]


def _random_request(rng: random.Random, workload: str, length_scale: float) -> Request:
    # A seed must give the same requests in every release, so keep the order of the draws.
    if workload == "mixed":  # Half of its requests are short answers.
        workload = rng.choice(["long-prompt", "short-prompt", "short-answer", "short-answer"])

    if workload == "short-answer":
        kind = rng.choice(tasks.KINDS)
        answer_len = min(2 + int(rng.expovariate(1 / 20)), 150)
        prompt_len = rng.gauss(124, 12)
    else:
        (kind,) = rng.choices(["up", "down", "repeat", "reverse"], weights=[4, 4, 1, 1])
        answer_len = rng.randint(120, 150)
        if workload == "long-prompt":
            prompt_len = rng.gauss(640, 110)
        else:
            prompt_len = rng.lognormvariate(4.5, 0.45)

    question, answer = tasks.request(rng, kind, math.ceil(answer_len * length_scale))
    question_len = len(question.split()) + NUM_TEMPLATE_TOKENS
    num_filler_tokens = max(int(prompt_len * length_scale) - question_len, 0)
    return Request(prompt=tasks.messages(rng, question, num_filler_tokens), answer=answer)
