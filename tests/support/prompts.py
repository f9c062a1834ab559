"""Prompts and sampling parameters for the toys."""

import torch
from vllm import SamplingParams


def random_prompt(length, seed=0):
    """Token ids on which the toy is unsure, so that every detail of sampling shows."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(6, 860, (length,), generator=generator).tolist()


def greedy_params(max_tokens=64, options=None, **params):
    """Greedy and past any end token, unless `params` say otherwise. `options` are BlockServe's."""
    defaults = {"temperature": 0, "ignore_eos": True}
    return SamplingParams(**defaults | params, max_tokens=max_tokens, extra_args=options)


def token_prompt(token_ids):
    return {"prompt_token_ids": token_ids}


def user_message(text):
    return [{"role": "user", "content": text}]
