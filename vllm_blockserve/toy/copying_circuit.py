"""Initial weights that roughly copy a token from the context, as an induction head does.

The toy language is mostly copying, and training on masked tokens is very slow to find such a
circuit by itself. The circuit gives the hidden state's channels these meanings:

    0 to 63     a random code for the position's own token
    64 to 95    the start of the previous token's code
    96 to 126   the start of the next token's code
    127         a constant
"""

import torch
import torch.nn.functional as F

from vllm_blockserve.toy.model import (
    HEAD_DIM,
    HIDDEN_SIZE,
    ROPE_THETA,
    ToyLayer,
    ToyModel,
    split_qkv,
)
from vllm_blockserve.toy.tokenizer import VOCAB_SIZE

CODE_SIZE = 64
PREVIOUS_CODE_START = 64
NEXT_CODE_START = 96
CONSTANT_CHANNEL = 127

# RoPE rotates channel i of a head together with channel i + HALF_HEAD_DIM, and more slowly as i
# grows. The fast pairs can match positions, and the slow pairs can match content.
HALF_HEAD_DIM = HEAD_DIM // 2
NUM_FAST_PAIRS = 4
FIRST_SLOW_PAIR = 7


@torch.no_grad()
def add_copying_circuit(model: ToyModel) -> None:
    codes = F.normalize(torch.randn(VOCAB_SIZE, CODE_SIZE), dim=1) * 8
    embeddings = model.embed_tokens.weight
    embeddings.zero_()
    embeddings[:, :CODE_SIZE] = codes
    embeddings[:, CONSTANT_CHANNEL] = 4.0
    # A head carries the first HEAD_DIM channels of a code, so the LM heads read those.
    for lm_head in model.lm_heads.values():
        lm_head.weight[:, :HEAD_DIM] += 0.1 * codes[:, :HEAD_DIM]

    # Weaken the random weights, so that they don't drown the circuit.
    for layer in model.layers:
        for projection in (layer.qkv_proj, layer.o_proj, layer.down_proj):
            projection.weight *= 0.3

    _read_neighbors(model.layers[0])
    _copy_from_matching_position(model.layers[1])


def _read_neighbors(layer: ToyLayer) -> None:
    """Make each head attend at a fixed offset. The first two write down the codes they find."""
    identity = torch.eye(HIDDEN_SIZE)
    q, k, v = split_qkv(layer.qkv_proj.weight)

    inv_freq = ROPE_THETA ** (-torch.arange(NUM_FAST_PAIRS) / HALF_HEAD_DIM)
    cos_channels = slice(0, NUM_FAST_PAIRS)
    sin_channels = slice(HALF_HEAD_DIM, HALF_HEAD_DIM + NUM_FAST_PAIRS)
    k[:, cos_channels, CONSTANT_CHANNEL] = 1.25
    for head, offset in enumerate([-1, 1, -2, -3]):
        q[head, cos_channels, CONSTANT_CHANNEL] = 1.25 * (offset * inv_freq).cos()
        q[head, sin_channels, CONSTANT_CHANNEL] = 1.25 * (offset * inv_freq).sin()

    v += identity[:HEAD_DIM]
    size = CONSTANT_CHANNEL - PREVIOUS_CODE_START
    layer.o_proj.weight[PREVIOUS_CODE_START:CONSTANT_CHANNEL, :size] += 0.8 * identity[:size, :size]


def _copy_from_matching_position(layer: ToyLayer) -> None:
    """An induction head: given "A B ... A [mask]", it writes B at the mask.

    For the task "Reverse", a second head does the same backwards, given "B A ... A [mask]".
    """
    identity = torch.eye(HIDDEN_SIZE)
    q, k, v = split_qkv(layer.qkv_proj.weight)
    slow_channels = [
        *range(FIRST_SLOW_PAIR, HALF_HEAD_DIM),
        *range(HALF_HEAD_DIM + FIRST_SLOW_PAIR, HEAD_DIM),
    ]

    def read_code(start: int) -> torch.Tensor:
        return 1.5 * identity[start : start + len(slow_channels)]

    v += identity[:HEAD_DIM]
    for kv_head, code_start in enumerate([PREVIOUS_CODE_START, NEXT_CODE_START]):
        head = 2 * kv_head  # The first of the two query heads that share this KV head.
        q[head, slow_channels] += read_code(PREVIOUS_CODE_START)
        k[kv_head, slow_channels] += read_code(code_start)
        head_output = slice(head * HEAD_DIM, (head + 1) * HEAD_DIM)
        layer.o_proj.weight[:HEAD_DIM, head_output] += identity[:HEAD_DIM, :HEAD_DIM]
