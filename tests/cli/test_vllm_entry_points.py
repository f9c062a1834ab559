"""vLLM's other commands and engine classes work with the plugin installed."""

import json
import shlex
import sys

import pytest
from commands import VLLM, run
from engine_harness import Engine
from prompts import user_message
from server_harness import Server
from toys import VOCAB_SIZE, reference_outputs, toy_path
from transformers import AutoModelForCausalLM, LlamaConfig

pytestmark = pytest.mark.slow

QUESTION = "What is the capital of Peru?"
ANSWER = "It is Lima."

ASYNC_LLM_PROGRAM = """
import asyncio, json, sys
from vllm import AsyncEngineArgs, SamplingParams
from vllm.v1.engine.async_llm import AsyncLLM

async def main(model, prompt):
    engine = AsyncLLM.from_engine_args(AsyncEngineArgs(model, dtype="float32", enforce_eager=True))
    params = SamplingParams(max_tokens=96, ignore_eos=True)
    async for output in engine.generate({"prompt_token_ids": prompt}, params, request_id="a"):
        token_ids = output.outputs[0].token_ids
    print(list(token_ids))
    engine.shutdown()

if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], json.loads(sys.argv[2])))
"""


def test_vllm_chat_gets_an_answer(server):
    assert ANSWER in run(VLLM, "chat", "--url", f"{server.url}/v1", "--quick", QUESTION)


def test_vllm_bench_serve_on_random_data_completes_its_requests_with_padding(server, tmp_path):
    arguments = f"""
        --model model --base-url {server.url} --tokenizer '{toy_path("llada")}'
        --dataset-name random --random-input-len 40 --random-output-len 32 --num-prompts 8
        --save-result --result-filename result.json
    """
    num_padding_before = server.metrics()["blockserve_padding_tokens_total"]

    run(VLLM, "bench", "serve", *shlex.split(arguments), cwd=tmp_path)

    result = json.loads((tmp_path / "result.json").read_text())
    assert result["completed"] == 8
    assert result["total_output_tokens"] == 8 * 32
    assert server.metrics()["blockserve_padding_tokens_total"] > num_padding_before


def batch_file_line(custom_id, threshold):
    options = {"threshold": threshold, "decode_order": 1}
    body = {"model": "toy", "messages": user_message(QUESTION), "vllm_xargs": options}
    return json.dumps(
        {"custom_id": custom_id, "method": "POST", "url": "/v1/chat/completions", "body": body}
    )


def test_vllm_run_batch_answers_a_valid_line_beside_an_invalid_one(tmp_path):
    lines = [batch_file_line("valid", threshold=0.9), batch_file_line("invalid", threshold=9)]
    (tmp_path / "in.jsonl").write_text("\n".join(lines))
    arguments = f"""
        -i in.jsonl -o out.jsonl --model '{toy_path("dream")}' --served-model-name toy
        --enforce-eager --scheduler blockserve
    """

    run(VLLM, "run-batch", *shlex.split(arguments), cwd=tmp_path)

    valid, invalid = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    choice = valid["response"]["body"]["choices"][0]
    assert choice["message"]["content"] == ANSWER
    assert choice["decode_order"][0] == 1
    assert invalid["response"]["status_code"] == 400
    assert "threshold=9" in str(invalid["error"])


def test_async_llm_gives_the_reference_output(tmp_path):
    case = reference_outputs("dream")[0]
    script = tmp_path / "main.py"
    script.write_text(ASYNC_LLM_PROGRAM)

    stdout = run(sys.executable, script, toy_path("dream"), json.dumps(case["prompt"]))

    assert str(case["tokens"]) in stdout


def test_llm_with_compilation_on_gives_the_reference_outputs():
    cases = reference_outputs("dream")

    assert Engine(toy_path("dream")).generate_cases(cases) == [case["tokens"] for case in cases]


def save_random_llama(folder):
    toy_path("llada", folder)  # For its tokenizer.
    (folder / "model.safetensors").unlink()
    config = LlamaConfig(
        vocab_size=VOCAB_SIZE,
        hidden_size=128,
        intermediate_size=128,
        num_hidden_layers=1,
        num_attention_heads=4,
    )
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)


def test_the_plugin_leaves_an_autoregressive_model_alone(tmp_path):
    save_random_llama(tmp_path)
    flags = ["--enforce-eager", "--kv-cache-memory-bytes", "100000000"]

    with Server(tmp_path, *flags, log=tmp_path / "log") as server:
        # For a diffusion model, `prompt_logprobs` and the misspelled option would be rejected.
        response = server.post(
            prompt=[1, 9, 9], prompt_logprobs=1, bad_words=["a"], vllm_xargs={"treshold": 7}
        )
        metrics = server.metrics()

    assert len(response.json()["choices"][0]["prompt_logprobs"]) == 3
    assert [name for name in metrics if "blockserve" in name] == []
