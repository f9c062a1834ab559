"""The real checkpoints' own files, cut down to one narrow layer with random weights, and no remote code."""

import json
import shutil

import pytest
import torch
from engine_harness import Engine
from prompts import greedy_params, user_message
from toys import shared_folder, toy_path
from vllm import EngineArgs
from vllm.tokenizers import cached_tokenizer_from_config

from vllm_blockserve.models.special_tokens import find_end_token_ids

NARROW_LLADA = {
    "d_model": 128,
    "n_layers": 1,
    "n_heads": 1,
    "n_kv_heads": 1,
    "mlp_hidden_size": 128,
}
NARROW_DREAM = {
    "hidden_size": 128,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "num_key_value_heads": 1,
}


def checkpoint(name, folder, changes=None):
    hub = shared_folder("hub")
    fallback = (
        "Dream-v0-Instruct-7B" if "Dream" in name else name
    )  # Of Dream's base model we have only two files.
    for source in (fallback, name):
        shutil.copytree(hub / source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
        folder.chmod(0o755)
    if name.startswith(
        "LLaDA-"
    ):  # Its word list is not at hand, so the toy's is used, with the real special ids.
        words = json.loads((toy_path("llada") / "tokenizer.json").read_text())
        special = json.loads((folder / "tokenizer_config.json").read_text())["added_tokens_decoder"]
        names = {number: word for word, number in words["model"]["vocab"].items() if number > 5}
        names |= {int(number): token["content"] for number, token in special.items()}
        words["model"]["vocab"] = {
            names.get(number, f"unused{number}"): number for number in range(max(names) + 1)
        }
        words["added_tokens"] = [{"id": int(number)} | token for number, token in special.items()]
        (folder / "tokenizer.json").write_text(json.dumps(words))
    (folder / "config.json").write_text(
        json.dumps(json.loads((folder / "config.json").read_text()) | (changes or {}))
    )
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
        (
            "LLaDA-1.5",
            126336,
            [126081, 126348],
            "Hi<|eot_id|><|start_header_id|>assistant<|end_header_id|>\n\n",
        ),
        ("LLaDA-8B-Base", 126336, [126081], None),
        (
            "Dream-v0-Instruct-7B",
            151666,
            [151643, 151645],
            "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n",
        ),
        ("Dream-v0-Base-7B", 151666, [151643, 151645], None),
    ],
)
def test_loads_and_answers(tmp_path, name, mask, stops, rendered):
    folder = checkpoint(
        name,
        tmp_path,
        NARROW_DREAM | {"intermediate_size": 128} if "Dream" in name else NARROW_LLADA,
    )
    engine = Engine(folder, dtype="auto", load_format="dummy", enforce_eager=True)
    config, tokenizer = engine.llm.model_config, engine.llm.get_tokenizer()
    assert (config.dtype, config.max_model_len, engine.scheduler.model_spec.mask_id) == (
        torch.bfloat16,
        4096,
        mask,
    )
    assert find_end_token_ids(config.hf_config, tokenizer) == (stops[0], stops)

    (output,) = engine.llm.chat(
        user_message("Hi"), greedy_params(8, {"block_length": 8, "threshold": 0}), use_tqdm=False
    )
    assert len(output.outputs[0].token_ids) == 8 and mask not in output.outputs[0].token_ids
    assert rendered is None or tokenizer.decode(output.prompt_token_ids).endswith(rendered)
    if "Dream" in name:
        assert tokenizer.encode("Hello, world 12<|mask|>") == [9707, 11, 1879, 220, 16, 17, mask]


def assert_tensors_of_the_index(engine, folder):
    model, index = engine.model, json.loads((folder / "model.safetensors.index.json").read_text())
    assert sorted(map(model.config.checkpoint_name, model.tensor_check.shapes)) == sorted(
        index["weight_map"]
    )


@pytest.mark.parametrize(
    ("name", "narrow"),
    [("LLaDA-8B-Instruct", NARROW_LLADA), ("Dream-v0-Instruct-7B", NARROW_DREAM)],
)
def test_the_tensors_that_we_load_are_those_of_the_index(tmp_path, name, narrow):
    all_layers = {key: value for key, value in narrow.items() if "layers" not in key} | {
        "intermediate_size": 128
    }
    folder = checkpoint(name, tmp_path, all_layers)
    assert_tensors_of_the_index(
        Engine(folder, load_format="dummy", enforce_eager=True, max_model_len=256), folder
    )


def test_trusting_remote_code_does_no_harm(tmp_path):
    config = EngineArgs(
        str(checkpoint("Dream-v0-Instruct-7B", tmp_path)), trust_remote_code=True
    ).create_model_config()
    assert cached_tokenizer_from_config(config).encode("Hello") == [9707]


@pytest.mark.parametrize(
    ("name", "family", "block_length"),
    [
        *[
            (f"block-causal/hub/SDAR-{size}", "sdar", 4)
            for size in ("1.7B-Chat", "4B-Chat", "8B-Chat")
        ],
        ("block-causal/hub/Fast_dLLM_v2_1.5B", "fast-dllm-v2", 32),
        *[
            (f"block-causal/hub/Nemotron-Labs-Diffusion-{size}", "nemotron-diffusion", 32)
            for size in ("3B", "14B")
        ],
        *[(f"moe/hub/LLaDA2.{size}", "llada2", 32) for size in ("0-mini", "0-flash", "1-mini")],
        ("moe/hub/LLaDA-MoE-7B-A1B-Base", "llada-moe", 32),
    ],
)
def test_a_newer_familys_real_config_loads_and_answers(tmp_path, name, family, block_length):
    """Their word lists are not at hand, so the toys' tokenizers stand in."""
    real = shared_folder("families") / name
    config, indexed = (
        json.loads((real / "config.json").read_text()),
        (real / "model.safetensors.index.json").exists(),
    )
    narrow = {
        "hidden_size": 128,
        "intermediate_size": 128,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
    }
    narrow |= {
        "moe_intermediate_size": 32,
        "expert_intermediate_size": 32,
        "moe_layer_freq": [1, 1],
    }
    narrow |= {} if indexed else {"num_hidden_layers": 2, "layer_types": ["full_attention"] * 2}
    (toy_path(family, tmp_path) / "config.json").write_text(
        json.dumps(config | {key: narrow[key] for key in narrow.keys() & config})
    )
    engine = Engine(tmp_path, load_format="dummy", enforce_eager=True, max_model_len=256)
    assert engine.scheduler.options.defaults.block_length == block_length
    assert len(engine.generate_one([1, 9], greedy_params(8, {"threshold": 0}))) == 8
    if indexed:
        assert_tensors_of_the_index(engine, real)
