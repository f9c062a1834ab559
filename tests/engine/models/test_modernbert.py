"""A masked language model as a diffusion model: on request only, and with its tokenizer's habits."""

import pytest
import torch
from checks import failed_checks
from engine_harness import Engine
from masked_lm import CLS, OPT_IN, PAD, SEP, fill_with_transformers, save_tiny_modernbert
from modernbert_cases import *  # noqa: F403
from modernbert_cases import transformers_model
from prompts import greedy_params, user_message
from server_harness import Server
from toys import MASK, VOCAB_SIZE
from transformers import AutoModel, ModernBertConfig
from vllm import EngineArgs, SamplingParams

from vllm_blockserve.models.family import is_blockserve_model


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return save_tiny_modernbert(tmp_path_factory.mktemp("modernbert"))


@pytest.fixture(scope="module")
def started(checkpoint):
    return Engine(checkpoint, enforce_eager=True, dtype="auto", **OPT_IN)


@pytest.fixture
def modernbert(started):
    yield from started.lend()


def generate(engine, text, **params):
    return engine.llm.generate(text, SamplingParams(**params), use_tqdm=False)[0]


def test_unless_asked_vllm_serves_it_for_embeddings(checkpoint, tmp_path):
    token_ids = [CLS, 40, 50, 60, SEP]
    # vLLM has its own model under this architecture, and sends ModernBertForMaskedLM to transformers.
    flags = ["--hf-overrides", '{"architectures": ["ModernBertModel"]}']
    flags += ["--dtype", "float32", "--enforce-eager", "--kv-cache-memory-bytes", str(2**24)]

    with Server(checkpoint, *flags, log=tmp_path / "log") as server:
        embedding = (
            server.client.embeddings.create(model="model", input=[token_ids]).data[0].embedding
        )

    hidden = AutoModel.from_pretrained(checkpoint)(torch.tensor([token_ids])).last_hidden_state[
        0, 0
    ]
    assert embedding == pytest.approx((hidden / hidden.norm()).tolist(), abs=1e-4)


def test_unless_asked_the_checkpoint_is_left_to_vllm(checkpoint):
    model_config = EngineArgs(str(checkpoint)).create_model_config()

    assert type(model_config.hf_config) is ModernBertConfig
    assert model_config.architectures == ["ModernBertForMaskedLM"]


def test_the_scheduler_flag_asks_for_it(checkpoint):
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    parser = EngineArgs.add_cli_args(FlexibleArgumentParser())
    args = parser.parse_args(["--model", str(checkpoint), "--scheduler", "blockserve"])

    assert is_blockserve_model(EngineArgs.from_cli_args(args).create_engine_config().model_config)


def test_on_a_cpu_it_stays_in_float32(modernbert):
    assert modernbert.llm.model_config.dtype == torch.float32


def test_its_window_cannot_be_disabled(checkpoint):
    with pytest.raises(ValueError, match="disable-sliding-window"):
        EngineArgs(str(checkpoint), disable_sliding_window=True, **OPT_IN).create_engine_config()


@pytest.mark.parametrize(
    ("prompt", "template"), [("Repeat: fox", " [MASK] owl [MASK]."), ("", "[MASK] owl.")]
)
def test_a_text_with_holes_is_the_sequence_that_transformers_would_see(
    modernbert, prompt, template
):
    tokenizer = modernbert.llm.get_tokenizer()
    token_ids = tokenizer.encode((prompt + template).replace(" [MASK]", "[MASK]"))

    output = generate(modernbert, prompt, extra_args={"template": template, "rule": "quota"})

    expected = fill_with_transformers(transformers_model(modernbert), token_ids)
    assert [*output.prompt_token_ids, *output.outputs[0].token_ids, SEP] == expected


def test_a_text_is_continued_without_its_closing_token(modernbert):
    assert SEP not in generate(modernbert, "Repeat: fox").prompt_token_ids


def test_token_ids_stay_as_given(modernbert):
    assert generate(modernbert, {"prompt_token_ids": [CLS, 40, SEP]}).prompt_token_ids == [
        CLS,
        40,
        SEP,
    ]


def test_a_continuation_is_scored_before_the_closing_token(modernbert):
    output = generate(modernbert, "Repeat: fox", logprobs=0, extra_args={"continuation": [9]})

    logits = transformers_model(modernbert)(
        torch.tensor([[*output.prompt_token_ids, MASK, SEP]])
    ).logits
    assert output.outputs[0].cumulative_logprob == pytest.approx(
        logits[0, -2].log_softmax(-1)[9].item(), abs=1e-3
    )


def test_a_chat_has_the_format_of_dllms_fine_tunes(modernbert):
    chat = [
        {"role": "system", "content": "S"},
        *user_message(" Q1 "),
        {"role": "assistant", "content": "A"},
        *user_message("Q2"),
    ]

    (output,) = modernbert.llm.chat(chat, greedy_params(1), use_tqdm=False)

    assert output.prompt == (
        "[SYS]\nS\n[/SYS]\n\n[Question]\nQ1\n[/Question]\n\n[Answer]\nA\n[/Answer]\n\n"
        "[Question]\nQ2\n[/Question]\n\n[Answer]\n"
    )


@pytest.mark.parametrize(
    ("written", "ignore_eos", "expected"),
    [
        (" fox[/Answer] owl", False, " fox"),
        (" fox[PAD] owl", False, " fox"),
        (" fox[/Answer]", True, " fox[/Answer]"),
    ],
)
def test_a_turn_ends_as_dllms_fine_tunes_end_it(modernbert, written, ignore_eos, expected):
    token_ids = modernbert.llm.get_tokenizer().encode(written, add_special_tokens=False)
    block = torch.tensor(token_ids + [PAD] * (32 - len(token_ids)))

    with modernbert.override_logits(
        lambda _: 99.0 * torch.nn.functional.one_hot(block, VOCAB_SIZE)
    ):
        params = SamplingParams(max_tokens=32, ignore_eos=ignore_eos)
        (output,) = modernbert.llm.chat(user_message("Hi"), params, use_tqdm=False)

    assert output.outputs[0].text == expected


def test_watch_shows_the_holes_that_are_left(modernbert):
    modernbert.add(
        "a",
        [CLS],
        greedy_params(4, {"template": [MASK, 9, MASK, MASK], "rule": "quota", "watch": True}),
    )

    masks_left = [modernbert.step()[0].outputs[0].open_block.count(None) for _ in range(3)]

    assert masks_left == [2, 1, 0]


def test_it_passes_blockserve_check(modernbert):
    assert failed_checks(modernbert) == []
