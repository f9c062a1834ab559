"""The faster ways to multiply on a CPU give the products of the plain way."""

import pytest
import torch
from harness import Engine, greedy, toy, user

from vllm_blockserve.worker import cpu_tuning


@pytest.mark.parametrize("with_bias", [False, True])
def test_a_product_in_slabs_is_the_whole_product(monkeypatch, with_bias):
    monkeypatch.setattr(cpu_tuning, "SLAB_WEIGHTS", 7 * 16)
    torch.manual_seed(0)
    x, weight, bias = (torch.randint(-3, 4, size).bfloat16() for size in ((2, 5, 16), (30, 16), (30,)))
    bias = bias if with_bias else None
    assert torch.equal(cpu_tuning.widened_linear(x, weight, bias), torch.nn.functional.linear(x, weight, bias))


@pytest.mark.parametrize("copies_share", [0, 1])
def test_bfloat16_answers_rightly_on_a_cpu_without_it(monkeypatch, copies_share):
    monkeypatch.setattr(cpu_tuning, "multiplies_natively", lambda dtype: False)
    monkeypatch.setattr(cpu_tuning, "COPIES_SHARE", copies_share)
    llm = Engine(toy("dream"), dtype="bfloat16", enforce_eager=True).llm
    params = greedy(32, {"rule": "quota", "steps": 4}, ignore_eos=False)
    assert llm.chat(user("Reverse: fox owl rose."), params, use_tqdm=False)[0].outputs[0].text == "Sure: rose owl fox."
