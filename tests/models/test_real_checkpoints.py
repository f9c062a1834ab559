"""The real checkpoints' own files, cut down to one narrow layer with random weights, and no remote code."""

import json
import shutil

import pytest
import torch
from harness import Engine, greedy, shared, toy, user
from vllm import EngineArgs
from vllm.tokenizers import cached_tokenizer_from_config

from vllm_blockserve.hooks.requests import stop_token_ids
from vllm_blockserve.tools.plain import read_config

NARROW_LLADA = {"d_model": 128, "n_layers": 1, "n_heads": 1, "n_kv_heads": 1, "mlp_hidden_size": 128}
NARROW_DREAM = {"hidden_size": 128, "num_hidden_layers": 1, "num_attention_heads": 1, "num_key_value_heads": 1}


def checkpoint(name, folder, changes=None):
    hub = shared("hub")
    fallback = "Dream-v0-Instruct-7B" if "Dream" in name else name  # Of Dream's base model we have only two files.
    for source in (fallback, name):
        shutil.copytree(hub / source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
        folder.chmod(0o755)
    if name.startswith("LLaDA-"):  # Its word list is not at hand, so the toy's is used, with the real special ids.
        words = json.loads((toy("llada") / "tokenizer.json").read_text())
        special = json.loads((folder / "tokenizer_config.json").read_text())["added_tokens_decoder"]
        names = {number: word for word, number in words["model"]["vocab"].items() if number > 5}
        names |= {int(number): token["content"] for number, token in special.items()}
        words["model"]["vocab"] = {names.get(number, f"unused{number}"): number for number in range(max(names) + 1)}
        words["added_tokens"] = [{"id": int(number)} | token for number, token in special.items()]
        (folder / "tokenizer.json").write_text(json.dumps(words))
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | (changes or {})))
    return folder


@pytest.mark.parametrize(
    ("name", "mask", "stops", "rendered"),
    [
        (
            "LLaDA-8B-Instruct",
            126336,
            [126081, 126348],
            "Hi<|eot_id|><|start_header_id|>assistant<|end_header_id|>\n\n",
        ),
        ("LLaDA-1.5", 126336, [126081, 126348], "Hi<|eot_id|><|start_header_id|>assistant<|end_header_id|>\n\n"),
        ("LLaDA-8B-Base", 126336, [126081], None),
        ("Dream-v0-Instruct-7B", 151666, [151643, 151645], "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n"),
        ("Dream-v0-Base-7B", 151666, [151643, 151645], None),
    ],
)
def test_loads_and_answers(tmp_path, name, mask, stops, rendered):
    folder = checkpoint(name, tmp_path, NARROW_DREAM | {"intermediate_size": 128} if "Dream" in name else NARROW_LLADA)
    engine = Engine(folder, dtype="auto", load_format="dummy", enforce_eager=True)
    config, tokenizer = engine.llm.model_config, engine.llm.get_tokenizer()
    assert (config.dtype, config.max_model_len, engine.scheduler.rules.mask_id) == (torch.bfloat16, 4096, mask)
    assert stop_token_ids(config, tokenizer) == stops

    (output,) = engine.llm.chat(user("Hi"), greedy(8, {"block_length": 8, "threshold": 0}), use_tqdm=False)
    assert len(output.outputs[0].token_ids) == 8 and mask not in output.outputs[0].token_ids
    assert rendered is None or tokenizer.decode(output.prompt_token_ids).endswith(rendered)
    if "Dream" in name:
        assert tokenizer.encode("Hello, world 12<|mask|>") == [9707, 11, 1879, 220, 16, 17, mask]


@pytest.mark.parametrize("name", ["LLaDA-8B-Instruct", "Dream-v0-Instruct-7B"])
def test_the_tensors_that_we_load_are_those_of_the_index(name):
    folder = shared("hub") / name
    names = read_config(folder).tensor_names()
    assert set(names) == set(json.loads((folder / "model.safetensors.index.json").read_text())["weight_map"])
    assert len(set(names.values())) == len(names)


def test_trusting_remote_code_does_no_harm(tmp_path):
    config = EngineArgs(str(checkpoint("Dream-v0-Instruct-7B", tmp_path)), trust_remote_code=True).create_model_config()
    assert cached_tokenizer_from_config(config).encode("Hello") == [9707]


def test_llada2_is_not_supported(tmp_path):
    with pytest.raises(ValueError, match="LLaDA2 is not supported"):
        EngineArgs(model=str(checkpoint("LLaDA2.0-mini", tmp_path))).create_engine_config()
