"""The published checkpoints' own config and tokenizer files load, with no remote code.

The models are made small, and get random weights.
"""

import json
import shutil

import pytest
import torch
from engine_harness import Engine
from prompts import greedy_params, user_message
from toys import MASK, shared_folder, toy_path
from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES
from vllm import EngineArgs
from vllm.tokenizers import cached_tokenizer_from_config

from vllm_blockserve.models.special_tokens import find_end_token_ids

NARROW_LLADA = {"d_model": 128, "mlp_hidden_size": 128, "n_heads": 1, "n_kv_heads": 1}
NARROW_DREAM = {
    "hidden_size": 128,
    "intermediate_size": 128,
    "num_attention_heads": 1,
    "num_key_value_heads": 1,
}
# For the other families. Each field is changed only in a config that has it.
NARROW_FIELDS = {
    "hidden_size": 128,
    "intermediate_size": 128,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "moe_intermediate_size": 32,
    "expert_intermediate_size": 32,
    "moe_layer_freq": [1, 1],
}
TWO_LAYERS = {"num_hidden_layers": 2, "layer_types": ["full_attention", "full_attention"]}

LLADA_MASK = 126336
LLADA_END_OF_TEXT = 126081
LLADA_END_OF_TURN = 126348
LLADA_CHAT_ENDING = "Hi<|eot_id|><|start_header_id|>assistant<|end_header_id|>\n\n"
DREAM_MASK = 151666
DREAM_END_OF_TEXT = 151643
DREAM_END_OF_TURN = 151645
DREAM_CHAT_ENDING = "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n"

WEIGHT_INDEX = "model.safetensors.index.json"


def read_json(path):
    return json.loads(path.read_text())


def copy_hub_files(name, folder):
    source = shared_folder("hub") / name
    shutil.copytree(source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    folder.chmod(0o755)  # The source may be read-only.


def edit_config(folder, changes):
    config_file = folder / "config.json"
    config_file.write_text(json.dumps(read_json(config_file) | changes))


def narrow_dream(name, folder, **changes):
    copy_hub_files("Dream-v0-Instruct-7B", folder)  # Only two of the base model's files are here.
    copy_hub_files(name, folder)
    edit_config(folder, NARROW_DREAM | changes)
    return folder


def narrow_llada(name, folder, **changes):
    copy_hub_files(name, folder)
    write_llada_tokenizer(folder)
    edit_config(folder, NARROW_LLADA | changes)
    return folder


def write_llada_tokenizer(folder):
    """LLaDA's vocabulary is not at hand. Use the toy's, with the real special tokens and ids."""
    tokenizer = read_json(toy_path("llada") / "tokenizer.json")
    special_tokens = read_json(folder / "tokenizer_config.json")["added_tokens_decoder"]
    added_tokens = [{"id": int(token_id)} | token for token_id, token in special_tokens.items()]

    # The toy's own special tokens come first, and end with its mask.
    toy_vocab = tokenizer["model"]["vocab"]
    tokens = {token_id: token for token, token_id in toy_vocab.items() if token_id > MASK}
    tokens |= {token["id"]: token["content"] for token in added_tokens}
    tokenizer["model"]["vocab"] = {
        tokens.get(token_id, f"unused{token_id}"): token_id for token_id in range(max(tokens) + 1)
    }
    tokenizer["added_tokens"] = added_tokens
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))


def start(folder, **engine_args):
    return Engine(folder, load_format="dummy", enforce_eager=True, **engine_args)


def assert_serves_a_chat(engine, mask_id, end_token_ids, chat_ending):
    """`end_token_ids` starts with end-of-text. A base model has no `chat_ending` to check."""
    model_config = engine.llm.model_config
    tokenizer = engine.llm.get_tokenizer()
    assert model_config.dtype == torch.bfloat16
    assert model_config.max_model_len == 4096
    assert engine.scheduler.model_spec.mask_id == mask_id
    found_end_of_text, found_end_token_ids = find_end_token_ids(model_config.hf_config, tokenizer)
    assert found_end_of_text == end_token_ids[0]
    assert found_end_token_ids == end_token_ids

    params = greedy_params(8, {"block_length": 8, "threshold": 0})
    (output,) = engine.llm.chat(user_message("Hi"), params, use_tqdm=False)
    assert len(output.outputs[0].token_ids) == 8
    assert mask_id not in output.outputs[0].token_ids
    if chat_ending:
        assert tokenizer.decode(output.prompt_token_ids).endswith(chat_ending)


def assert_expects_the_tensors_of_the_index(engine, folder):
    model = engine.model
    expected_names = map(model.config.to_checkpoint_name, model.tensor_check.shapes)
    assert sorted(expected_names) == sorted(read_json(folder / WEIGHT_INDEX)["weight_map"])


@pytest.mark.parametrize(
    ("name", "end_token_ids", "chat_ending"),
    [
        ("LLaDA-8B-Instruct", [LLADA_END_OF_TEXT, LLADA_END_OF_TURN], LLADA_CHAT_ENDING),
        ("LLaDA-1.5", [LLADA_END_OF_TEXT, LLADA_END_OF_TURN], LLADA_CHAT_ENDING),
        ("LLaDA-8B-Base", [LLADA_END_OF_TEXT], None),
    ],
    ids=["instruct", "1.5", "base"],
)
def test_llada_loads_and_answers(tmp_path, name, end_token_ids, chat_ending):
    engine = start(narrow_llada(name, tmp_path, n_layers=1), dtype="auto")

    assert_serves_a_chat(engine, LLADA_MASK, end_token_ids, chat_ending)


@pytest.mark.parametrize(
    ("name", "chat_ending"),
    [("Dream-v0-Instruct-7B", DREAM_CHAT_ENDING), ("Dream-v0-Base-7B", None)],
    ids=["instruct", "base"],
)
def test_dream_loads_and_answers(tmp_path, name, chat_ending):
    engine = start(narrow_dream(name, tmp_path, num_hidden_layers=1), dtype="auto")

    assert_serves_a_chat(engine, DREAM_MASK, [DREAM_END_OF_TEXT, DREAM_END_OF_TURN], chat_ending)
    token_ids = engine.llm.get_tokenizer().encode("Hello, world 12<|mask|>")
    assert token_ids == [9707, 11, 1879, 220, 16, 17, DREAM_MASK]


@pytest.mark.parametrize(
    ("name", "make_narrow"),
    [("LLaDA-8B-Instruct", narrow_llada), ("Dream-v0-Instruct-7B", narrow_dream)],
)
def test_the_expected_tensors_are_those_of_the_published_index(tmp_path, name, make_narrow):
    engine = start(make_narrow(name, tmp_path), max_model_len=256)

    assert_expects_the_tensors_of_the_index(engine, tmp_path)


def test_dreams_tokenizer_also_loads_when_remote_code_is_trusted(tmp_path):
    folder = narrow_dream("Dream-v0-Instruct-7B", tmp_path)
    model_config = EngineArgs(str(folder), trust_remote_code=True).create_model_config()

    tokenizer = cached_tokenizer_from_config(model_config)

    assert tokenizer.encode("Hello") == [9707]
    assert "DreamTokenizer" not in REGISTERED_TOKENIZER_CLASSES


@pytest.mark.parametrize(
    ("path", "family", "block_length"),
    [
        ("block-causal/hub/SDAR-1.7B-Chat", "sdar", 4),
        ("block-causal/hub/SDAR-4B-Chat", "sdar", 4),
        ("block-causal/hub/SDAR-8B-Chat", "sdar", 4),
        ("block-causal/hub/Fast_dLLM_v2_1.5B", "fast-dllm-v2", 32),
        ("block-causal/hub/Nemotron-Labs-Diffusion-3B", "nemotron-diffusion", 32),
        ("block-causal/hub/Nemotron-Labs-Diffusion-14B", "nemotron-diffusion", 32),
        ("moe/hub/LLaDA2.0-mini", "llada2", 32),
        ("moe/hub/LLaDA2.0-flash", "llada2", 32),
        ("moe/hub/LLaDA2.1-mini", "llada2", 32),
        ("moe/hub/LLaDA-MoE-7B-A1B-Base", "llada-moe", 32),
    ],
)
def test_the_config_of_another_family_loads_and_answers(tmp_path, path, family, block_length):
    """Their vocabularies are not at hand, so these use the toys' tokenizers."""
    published = shared_folder("families") / path
    config = read_json(published / "config.json")
    has_index = (published / WEIGHT_INDEX).exists()
    # To be compared with its index, a model must keep all its layers.
    changes = NARROW_FIELDS if has_index else NARROW_FIELDS | TWO_LAYERS
    config |= {name: value for name, value in changes.items() if name in config}
    toy_path(family, copy_to=tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(config))

    engine = start(tmp_path, max_model_len=256)

    assert engine.scheduler.options.defaults.block_length == block_length
    assert len(engine.generate_one([1, 9], greedy_params(8, {"threshold": 0}))) == 8
    if has_index:
        assert_expects_the_tensors_of_the_index(engine, published)
