"""ModernBERT on the simulated GPU. Its sliding window is applied by the attention backend."""

import pytest
import torch
from gpu_checks import assert_full_graphs_are_on
from masked_lm import WINDOW_RADIUS, save_tiny_modernbert
from modernbert_cases import *  # noqa: F403
from reference_model_checks import TINY_ENGINE_ARGS
from vllm.v1.attention.backends.flash_attn import FlashAttentionBackend
from vllm.v1.attention.ops.triton_unified_attention import unified_attention
from vllm.v1.attention.selector import _cached_get_attn_backend


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return save_tiny_modernbert(tmp_path_factory.mktemp("modernbert"))


@pytest.fixture(scope="module")
def modernbert_engine(start_engine, checkpoint):
    return start_engine(checkpoint)


@pytest.fixture
def modernbert(modernbert_engine):
    yield from modernbert_engine.lend()


def test_full_graphs_pass_their_check(modernbert):
    assert_full_graphs_are_on(modernbert)


def assert_recommends_only_flash_attention(error, rejected_backend):
    problem, _, advice = str(error).rpartition("; use ")
    assert rejected_backend in problem
    assert "FLASH_ATTN" in advice
    assert "TRITON_ATTN" not in advice
    assert "FLASHINFER" not in advice


@pytest.mark.parametrize("backend", ["FLASHINFER", "TRITON_ATTN"])
def test_a_backend_without_a_bidirectional_window_is_rejected(start_engine, checkpoint, backend):
    with pytest.raises(ValueError, match="bidirectional sliding window") as raised:
        start_engine(checkpoint, attention_backend=backend)

    assert_recommends_only_flash_attention(raised.value, backend)


def test_such_a_backend_is_rejected_when_vllm_chooses_it(start_engine, checkpoint, monkeypatch):
    # As on a real GPU. For float32, vLLM then falls back to TRITON_ATTN.
    monkeypatch.setattr(FlashAttentionBackend, "supported_dtypes", [torch.float16, torch.bfloat16])
    _cached_get_attn_backend.cache_clear()
    try:
        with pytest.raises(ValueError, match="bidirectional sliding window") as raised:
            start_engine(checkpoint, enforce_eager=True, **TINY_ENGINE_ARGS)
    finally:
        _cached_get_attn_backend.cache_clear()

    assert_recommends_only_flash_attention(raised.value, "TRITON_ATTN")


def test_vllms_triton_attention_still_drops_keys_at_the_right_edge_of_a_window():
    """When this fails, vLLM has mended its kernel, and TRITON_ATTN need not be rejected."""
    seq_len = 32  # One page.
    head_size = 32
    # With equal scores and values of 1, each output is the weight of the keys that were kept.
    query = torch.zeros(seq_len, 1, head_size)
    key_cache = torch.zeros(1, seq_len, 1, head_size)
    value_cache = torch.ones_like(key_cache)
    output = torch.empty_like(query)

    unified_attention(
        q=query,
        k=key_cache,
        v=value_cache,
        out=output,
        cu_seqlens_q=torch.tensor([0, seq_len], dtype=torch.int32),
        max_seqlen_q=seq_len,
        seqused_k=torch.tensor([seq_len], dtype=torch.int32),
        max_seqlen_k=seq_len,
        softmax_scale=1.0,
        causal=False,
        window_size=(WINDOW_RADIUS, WINDOW_RADIUS),
        block_table=torch.zeros(1, 1, dtype=torch.int32),
        softcap=0,
        q_descale=None,
        k_descale=None,
        v_descale=None,
    )

    first_query, second_query = output[:2, 0, 0].tolist()
    assert first_query == pytest.approx(1)
    num_keys = WINDOW_RADIUS + 2  # The second query's window. The kernel loses the last of them.
    assert second_query == pytest.approx((num_keys - 1) / num_keys)
