"""ModernBERT, whose sliding window is in the attention kernel, on the simulated GPU."""

import pytest
from masked_lm import save_tiny_modernbert
from modernbert_cases import *  # noqa: F403
from modernbert_cases import decode_with_dense_cache, load_reference_model, torch
from prompts import greedy_params, random_prompt


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return save_tiny_modernbert(tmp_path_factory.mktemp("modernbert"))


@pytest.fixture(scope="module")
def started(start, checkpoint):
    return start(checkpoint)


@pytest.fixture
def modernbert(started):
    yield from started.lend()


def test_its_full_graphs_pass_their_check(modernbert):
    assert modernbert.worker.describe_runner()["CUDA graphs"].endswith(
        "full: on, and equal to the eager pass"
    )


def test_the_window_is_right_in_vllms_triton_attention(start, checkpoint):
    engine = start(
        checkpoint,
        attention_backend="TRITON_ATTN",
        enforce_eager=True,
        max_model_len=40,
        max_num_batched_tokens=40,
        max_num_seqs=1,
    )
    reference = load_reference_model(engine.llm.model_config, torch.float32, torch.device("cpu"))
    options = {"block_length": 8, "rule": "quota", "cache": "dual", "suffix": "full"}

    found = engine.generate_one(random_prompt(12), greedy_params(16, options))

    assert found == decode_with_dense_cache(reference, random_prompt(12), 16, "dual", "full")


def test_flashinfer_is_rejected(start, checkpoint):
    with pytest.raises(ValueError, match="no bidirectional sliding window"):
        start(checkpoint, attention_backend="FLASHINFER")
