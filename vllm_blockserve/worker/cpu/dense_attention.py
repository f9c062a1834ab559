"""What makes attention faster on a CPU."""

import torch.nn.functional as F
from torch import Tensor


def cache_views(cache: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
    """Keys and values as [page, slot, head, channel]. The CPU back end keeps each page's keys transposed."""
    keys, values = cache.flatten(2).chunk(2, -1)
    return keys.unflatten(2, (head_size, -1)).permute(0, 3, 1, 2), values.unflatten(
        2, (-1, head_size)
    ).transpose(1, 2)


def attend_whole_row(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """A refresh has all its keys at hand, and PyTorch's dense attention is faster than the paged one."""
    query, key, value = (part.transpose(0, 1)[None] for part in (query, key, value))
    return F.scaled_dot_product_attention(query, key, value, enable_gqa=True)[0].transpose(0, 1)
