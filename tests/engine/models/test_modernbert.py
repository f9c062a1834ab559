"""ModernBERT is served as a diffusion model on request only, and with BERT's special tokens."""

import json

import pytest
import torch
import torch.nn.functional as F
from checks import failed_checks
from engine_harness import Engine
from masked_lm import CLS, OPT_IN, PAD, SEP, fill_with_transformers, save_tiny_modernbert
from modernbert_cases import *  # noqa: F403  These tests run here on the CPU.
from modernbert_cases import SCORED_TOKEN_ID, transformers_model
from prompts import greedy_params, token_prompt, user_message
from server_harness import Server
from toys import MASK, VOCAB_SIZE
from transformers import AutoModel, ModernBertConfig
from vllm import EngineArgs, SamplingParams
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve.models.family import is_blockserve_model


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return save_tiny_modernbert(tmp_path_factory.mktemp("modernbert"))


@pytest.fixture(scope="module")
def shared_engine(checkpoint):
    return Engine(checkpoint, enforce_eager=True, dtype="auto", **OPT_IN)


@pytest.fixture
def modernbert(shared_engine):
    yield from shared_engine.lend()


def generate(engine, prompt, **params):
    (output,) = engine.llm.generate(prompt, SamplingParams(**params), use_tqdm=False)
    return output


def test_without_opting_in_vllm_serves_it_for_embeddings(checkpoint, tmp_path):
    token_ids = [CLS, 40, 50, 60, SEP]
    # vLLM has its own model for this architecture. For ModernBertForMaskedLM it uses transformers'.
    hf_overrides = json.dumps({"architectures": ["ModernBertModel"]})
    flags = [
        f"--hf-overrides={hf_overrides}",
        "--dtype=float32",
        "--enforce-eager",
        f"--kv-cache-memory-bytes={2**24}",
    ]

    with Server(checkpoint, *flags, log=tmp_path / "log") as server:
        response = server.client.embeddings.create(model="model", input=[token_ids])

    model = AutoModel.from_pretrained(checkpoint)
    cls_hidden_state = model(torch.tensor([token_ids])).last_hidden_state[0, 0]
    expected = cls_hidden_state / cls_hidden_state.norm()
    assert response.data[0].embedding == pytest.approx(expected.tolist(), abs=1e-4)


def test_without_opting_in_its_config_is_left_to_vllm(checkpoint):
    model_config = EngineArgs(str(checkpoint)).create_model_config()

    assert type(model_config.hf_config) is ModernBertConfig
    assert model_config.architectures == ["ModernBertForMaskedLM"]


def test_the_scheduler_flag_opts_in(checkpoint):
    parser = EngineArgs.add_cli_args(FlexibleArgumentParser())
    args = parser.parse_args(["--model", str(checkpoint), "--scheduler", "blockserve"])

    vllm_config = EngineArgs.from_cli_args(args).create_engine_config()

    assert is_blockserve_model(vllm_config.model_config)


def test_on_a_cpu_it_stays_in_float32(modernbert):
    assert modernbert.llm.model_config.dtype == torch.float32


def test_its_sliding_window_cannot_be_disabled(checkpoint):
    with pytest.raises(ValueError, match="disable-sliding-window"):
        EngineArgs(str(checkpoint), disable_sliding_window=True, **OPT_IN).create_engine_config()


@pytest.mark.parametrize(
    ("prompt", "template"), [("Repeat: fox", " [MASK] owl [MASK]."), ("", "[MASK] owl.")]
)
def test_a_text_with_holes_is_the_sequence_that_transformers_would_see(
    modernbert, prompt, template
):
    # The space before a hole belongs to the token that fills it.
    text = (prompt + template).replace(" [MASK]", "[MASK]")
    token_ids = modernbert.llm.get_tokenizer().encode(text)

    output = generate(modernbert, prompt, extra_args={"template": template, "rule": "quota"})

    expected = fill_with_transformers(transformers_model(modernbert), token_ids)
    assert [*output.prompt_token_ids, *output.outputs[0].token_ids, SEP] == expected


def test_a_text_is_continued_without_its_closing_token(modernbert):
    assert SEP not in generate(modernbert, "Repeat: fox").prompt_token_ids


def test_a_prompt_of_token_ids_keeps_its_closing_token(modernbert):
    output = generate(modernbert, token_prompt([CLS, 40, SEP]))

    assert output.prompt_token_ids == [CLS, 40, SEP]


def test_a_continuation_is_scored_before_the_closing_token(modernbert):
    options = {"continuation": [SCORED_TOKEN_ID]}

    output = generate(modernbert, "Repeat: fox", logprobs=0, extra_args=options)

    input_ids = torch.tensor([[*output.prompt_token_ids, MASK, SEP]])
    mask_logits = transformers_model(modernbert)(input_ids).logits[0, -2]
    expected = mask_logits.log_softmax(-1)[SCORED_TOKEN_ID].item()
    assert output.outputs[0].cumulative_logprob == pytest.approx(expected, abs=1e-3)


def test_a_chat_has_the_format_of_the_dllm_librarys_fine_tunes(modernbert):
    messages = [
        {"role": "system", "content": "S"},
        {"role": "user", "content": " Q1 "},
        {"role": "assistant", "content": "A"},
        {"role": "user", "content": "Q2"},
    ]

    (output,) = modernbert.llm.chat(messages, greedy_params(1), use_tqdm=False)

    assert output.prompt == (
        "[SYS]\nS\n[/SYS]\n\n"
        "[Question]\nQ1\n[/Question]\n\n"
        "[Answer]\nA\n[/Answer]\n\n"
        "[Question]\nQ2\n[/Question]\n\n"
        "[Answer]\n"
    )


@pytest.mark.parametrize(
    ("model_writes", "ignore_eos", "expected"),
    [
        (" fox[/Answer] owl", False, " fox"),
        (" fox[PAD] owl", False, " fox"),
        (" fox[/Answer]", True, " fox[/Answer]"),
    ],
)
def test_a_reply_ends_at_the_closing_tag_or_at_padding(
    modernbert, model_writes, ignore_eos, expected
):
    block_length = 32
    token_ids = modernbert.llm.get_tokenizer().encode(model_writes, add_special_tokens=False)
    block = torch.tensor(token_ids + [PAD] * (block_length - len(token_ids)))
    params = SamplingParams(max_tokens=block_length, ignore_eos=ignore_eos)

    with modernbert.override_logits(lambda logits: 99.0 * F.one_hot(block, VOCAB_SIZE)):
        (output,) = modernbert.llm.chat(user_message("Hi"), params, use_tqdm=False)

    assert output.outputs[0].text == expected


def test_watch_shows_the_holes_that_are_left(modernbert):
    options = {"template": [MASK, 9, MASK, MASK], "rule": "quota", "watch": True}
    modernbert.add("a", [CLS], greedy_params(4, options))

    num_masks_left = []
    for _ in range(3):
        (output,) = modernbert.step()
        num_masks_left.append(output.outputs[0].open_block.count(None))

    assert num_masks_left == [2, 1, 0]


def test_it_passes_blockserve_check(modernbert):
    assert failed_checks(modernbert) == []
