"""Training examples for the toys: sequences as a forward pass meets them during block decoding.

`progress` is the fraction of training that is done. Examples get longer as it grows.
"""

import math
import random
from dataclasses import dataclass

from tokenizers import Tokenizer

from vllm_blockserve.toy import tasks
from vllm_blockserve.toy.tokenizer import (
    BOS_ID,
    END_OF_TURN_ID,
    EOS_ID,
    HEADER_END_ID,
    HEADER_START_ID,
    MASK_ID,
)

BLOCK_LENGTH = 32
NO_LABEL = -1
KIND_WEIGHTS = {"up": 6, "down": 6, "repeat": 4, "reverse": 4, "capital": 1}


@dataclass(frozen=True)
class Example:
    input_ids: list[int]  # The prompt, the finalized blocks, the current block and a suffix.
    labels: list[int]  # The true token at each mask of the current block, and otherwise NO_LABEL.


def draw_example(rng: random.Random, tokenizer: Tokenizer, progress: float) -> Example:
    question, answer = _draw_task(rng, progress)
    chat = tasks.messages(rng, question, _draw_num_filler_words(rng, progress))
    reply = [*tokenizer.encode(answer).ids, END_OF_TURN_ID]

    num_blocks = math.ceil(len(reply) / BLOCK_LENGTH)
    if rng.random() < 0.05:  # Now and then, the block lies past the end of the reply.
        num_blocks += 1
    block_start = BLOCK_LENGTH * rng.randrange(num_blocks)
    (block_length,) = rng.choices([BLOCK_LENGTH, 16, 64], weights=[90, 5, 5])
    block_end = block_start + block_length
    reply += [EOS_ID] * (block_end - len(reply))

    input_ids = _encode_prompt(tokenizer, chat) + reply[:block_start]
    labels = [NO_LABEL] * len(input_ids)
    for token_id, is_masked in zip(reply[block_start:block_end], _draw_masks(rng, block_length)):
        input_ids.append(MASK_ID if is_masked else token_id)
        labels.append(token_id if is_masked else NO_LABEL)

    suffix_length = _draw_suffix_length(rng, progress)
    input_ids += [MASK_ID] * suffix_length
    labels += [NO_LABEL] * suffix_length
    return Example(input_ids=input_ids, labels=labels)


def _draw_task(rng: random.Random, progress: float) -> tuple[str, str]:
    if progress < 0.2:
        max_length = 24
    elif progress < 0.4:
        max_length = 60
    else:
        max_length = 150
    (kind,) = rng.choices(list(KIND_WEIGHTS), weights=list(KIND_WEIGHTS.values()))
    max_length = rng.choice([max_length // 3, max_length])
    return tasks.request(rng, kind, rng.randint(2, max_length))


def _draw_num_filler_words(rng: random.Random, progress: float) -> int:
    if progress <= 0.5:
        return 0
    return rng.choices([0, rng.randint(1, 200), rng.randint(200, 1200)], weights=[80, 16, 4])[0]


def _draw_masks(rng: random.Random, block_length: int) -> list[bool]:
    """Which positions of the current block are still masked. The last one always is."""
    mask_rate = rng.choice([rng.uniform(0.2, 0.7), rng.uniform(0.5, 1), 1.0])
    # Decoding mostly proceeds from left to right, so half the blocks have an unmasked start.
    num_unmasked = rng.choice([0, rng.randrange(block_length)])
    is_masked = [False] * num_unmasked
    is_masked += [rng.random() < mask_rate for _ in range(num_unmasked, block_length)]
    is_masked[-1] = True
    return is_masked


def _draw_suffix_length(rng: random.Random, progress: float) -> int:
    weights = [70, 15, 15] if progress > 0.4 else [85, 15, 0]
    return rng.choices([0, BLOCK_LENGTH, rng.randint(1, 256)], weights=weights)[0]


def _encode_prompt(tokenizer: Tokenizer, chat: list[dict[str, str]]) -> list[int]:
    """The token ids that the chat template gives."""

    def header(role: str) -> list[int]:
        return [HEADER_START_ID, *tokenizer.encode(role).ids, HEADER_END_ID]

    token_ids = [BOS_ID]
    for message in chat:
        token_ids += header(message["role"])
        token_ids += [*tokenizer.encode(message["content"]).ids, END_OF_TURN_ID]
    return token_ids + header("assistant")
