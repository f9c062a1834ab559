"""What a forward pass costs, and what becomes of one that computes NaN."""

import pytest
import torch
from prompts import greedy_params, random_prompt

from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.sampler import MAX_PROPOSALS_PER_CHUNK


def test_logits_are_computed_for_masks_only_and_in_bounded_chunks(llada):
    chunk_sizes = []

    def record_size(logits):
        chunk_sizes.append(len(logits))
        return logits

    prompts = [random_prompt(9, seed) for seed in range(9)]
    with llada.override_logits(record_size):
        llada.generate(prompts, greedy_params(32, {"rule": "quota", "steps": 2}))

    first_pass = [MAX_PROPOSALS_PER_CHUNK, len(prompts) * 32 - MAX_PROPOSALS_PER_CHUNK]
    second_pass = [len(prompts) * 16]
    assert chunk_sizes == first_pass + second_pass


def test_a_pass_has_one_upload_and_one_download(llada, monkeypatch):
    copies = []

    def record_calls(name):
        copy = getattr(device_io, name)

        def recorded_copy(*args):
            copies.append(name)
            return copy(*args)

        monkeypatch.setattr(device_io, name, recorded_copy)

    record_calls("upload")
    record_calls("download")
    params = [
        greedy_params(32),
        greedy_params(32, logprobs=3, logit_bias={9: 1}, presence_penalty=1),
    ]

    with llada.record_passes() as passes:
        llada.generate([random_prompt(5), random_prompt(6)], params)

    assert copies == ["upload", "download"] * len(passes)


@pytest.mark.parametrize(
    "sampling", [{}, {"temperature": 1, "top_p": 0.5, "top_k": 3, "logprobs": 2}], ids=str
)
def test_nan_in_one_sequence_fails_that_request_alone(llada, sampling, monkeypatch):
    nan_token = 1000
    prompts = [random_prompt(9), [1, nan_token, 7], random_prompt(40, seed=1)]
    expected_first, _, expected_last = llada.generate(prompts, greedy_params())
    embedding = llada.model.model.embed_tokens.weight
    with_nan = embedding.data.index_fill(0, torch.tensor(nan_token), torch.nan)
    monkeypatch.setattr(embedding, "data", with_nan)

    params = [greedy_params(), greedy_params(**sampling), greedy_params()]
    first, failed, last = llada.generate_outputs(prompts, params)

    assert failed.finish_reason == "error"
    assert failed.stop_reason == "NaN logits"
    assert list(failed.token_ids) == []
    assert list(first.token_ids) == expected_first
    assert list(last.token_ids) == expected_last
