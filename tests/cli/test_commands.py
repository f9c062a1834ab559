"""vLLM's other ways in, and our own commands, as a new user would try them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from engine_harness import Engine
from prompts import user_message
from server_harness import Server
from toys import ROOT, reference_outputs, toy_path
from transformers import AutoModelForCausalLM, LlamaConfig

from vllm_blockserve.cli.check import command as check
from vllm_blockserve.config import support

pytestmark = pytest.mark.slow

BIN = Path(sys.executable).parent
AS_A_USER = {
    name: value for name, value in os.environ.items() if name != "VLLM_ENABLE_V1_MULTIPROCESSING"
}


def run(*command, **arguments):
    done = subprocess.run(
        list(map(str, command)),
        env=AS_A_USER,
        capture_output=True,
        text=True,
        timeout=1800,
        **arguments,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def test_vllm_chat(server):
    assert "It is Lima." in run(
        BIN / "vllm", "chat", "--url", f"{server.url}/v1", "-q", "What is the capital of Peru?"
    )


def test_vllm_bench_serve(server, tmp_path):
    flags = "--dataset-name random --random-input-len 40 --random-output-len 32 --num-prompts 8 --save-result"
    places = [
        "--base-url",
        server.url,
        "--tokenizer",
        toy_path("llada"),
        "--result-filename",
        tmp_path / "out.json",
    ]
    run(BIN / "vllm", "bench", "serve", "--model", "model", *flags.split(), *places, cwd=tmp_path)
    result = json.loads((tmp_path / "out.json").read_text())
    assert (result["completed"], result["total_output_tokens"]) == (8, 8 * 32)


def test_vllm_run_batch_keeps_the_good_lines_beside_a_bad_one(tmp_path):
    bodies = [
        {
            "messages": user_message("What is the capital of Peru?"),
            "vllm_xargs": {"threshold": t, "decode_order": 1},
        }
        for t in (0.9, 9)
    ]
    lines = [
        {
            "custom_id": str(n),
            "method": "POST",
            "url": "/v1/chat/completions",
            "body": body | {"model": "toy"},
        }
        for n, body in enumerate(bodies)
    ]
    (tmp_path / "in").write_text("\n".join(map(json.dumps, lines)))
    flags = ["--served-model-name", "toy", "--enforce-eager", "--scheduler", "blockserve"]
    run(
        BIN / "vllm",
        "run-batch",
        "-i",
        tmp_path / "in",
        "-o",
        tmp_path / "out",
        "--model",
        toy_path("dream"),
        *flags,
    )
    good, bad = map(json.loads, (tmp_path / "out").read_text().splitlines())
    assert good["response"]["body"]["choices"][0]["message"]["content"] == "It is Lima."
    assert good["response"]["body"]["choices"][0]["decode_order"][0] == 1
    assert bad["response"]["status_code"] == 400 and "threshold=9" in str(bad["error"])


def readme_block(language, holding):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    return next(block for block in blocks if holding in block)


def test_the_readmes_curl_request(server):
    command = (
        readme_block("sh", "curl")
        .replace("http://127.0.0.1:8000", server.url)
        .replace('"toy"', '"model"')
    )
    assert "It is Lima." in run("sh", "-c", command)


def test_the_readmes_python_runs_as_a_saved_script(tmp_path):
    script, replaced = re.subn(
        r'LLM\("[^"]+"',
        f'LLM("{toy_path("dream")}", enforce_eager=True',
        readme_block("python", "LLM("),
    )
    (tmp_path / "main.py").write_text(script)
    assert replaced == 1 and "It is Lima." in run(sys.executable, tmp_path / "main.py")


def test_support_lists_every_name():
    table = run(BIN / "blockserve", "support")
    groups = support.ROUTES + support.SAMPLING_PARAMS + support.HTTP_FIELDS + support.ENGINE_ARGS
    assert [name for group in groups for name in group.names if f"`{name}`" not in table] == []


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_harness_runs_multiple_choice_and_generation(tmp_path, family):
    facts = {"Peru": "Lima", "Japan": "Tokyo", "France": "Paris"}
    documents = [
        {"land": land, "gold": gold, "cities": list(facts.values())}
        for gold, land in enumerate(facts)
    ]
    (tmp_path / "data.jsonl").write_text("\n".join(map(json.dumps, documents)))
    data = {
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(tmp_path / "data.jsonl")}},
    }
    common = data | {"test_split": "test", "doc_to_text": "What is the capital of {{land}}?"}
    tasks = {
        "pick": {
            "output_type": "multiple_choice",
            "doc_to_choice": "cities",
            "doc_to_target": "gold",
            "gen_prefix": "It is",
        },
        "write": {
            "doc_to_target": "It is {{cities[gold]}}",
            "generation_kwargs": {"until": ["."], "max_gen_toks": 32},
        },
    }
    for name, task in tasks.items():
        (tmp_path / f"{name}.yaml").write_text(json.dumps(common | task | {"task": name}))
    flags = [
        "--model_args",
        f"pretrained=toy-{family},enforce_eager=True,greedy_check=True,samples=8",
        "--tasks",
        "pick,write",
    ]
    flags += [
        "--apply_chat_template",
        "--include_path",
        tmp_path,
        "--output_path",
        tmp_path / "out",
    ]
    run(BIN / "blockserve", "eval", *flags)
    scores = json.loads(next(tmp_path.glob("out/**/results*.json")).read_text())["results"]
    assert (scores["pick"]["acc,none"], scores["write"]["exact_match,none"]) == (1, 1)


def test_async_llm(tmp_path):
    case = reference_outputs("dream")[0]
    (tmp_path / "main.py").write_text(f"""
import asyncio
from vllm import AsyncEngineArgs, SamplingParams
from vllm.v1.engine.async_llm import AsyncLLM

async def main():
    engine = AsyncLLM.from_engine_args(AsyncEngineArgs("{toy_path("dream")}", dtype="float32", enforce_eager=True))
    params = SamplingParams(max_tokens=96, ignore_eos=True)
    async for output in engine.generate({{"prompt_token_ids": {case["prompt"]}}}, params, request_id="a"):
        tokens = output.outputs[0].token_ids
    print(list(tokens))
    engine.shutdown()

if __name__ == "__main__":
    asyncio.run(main())
""")
    assert str(case["tokens"]) in run(sys.executable, tmp_path / "main.py")


def test_dream_compiled_gives_the_reference():
    cases = reference_outputs("dream")
    assert Engine(toy_path("dream")).generate_cases(cases) == [case["tokens"] for case in cases]


def test_another_model_is_served_as_before(tmp_path):
    sizes = {
        "hidden_size": 128,
        "intermediate_size": 128,
        "num_hidden_layers": 1,
        "num_attention_heads": 4,
    }
    (toy_path("llada", tmp_path) / "model.safetensors").unlink()
    AutoModelForCausalLM.from_config(LlamaConfig(vocab_size=1024, **sizes)).save_pretrained(
        tmp_path
    )
    with Server(
        tmp_path, "--enforce-eager", "--kv-cache-memory-bytes", "100000000", log=tmp_path / "log"
    ) as other:
        reply = other.post(
            prompt=[1, 9, 9], prompt_logprobs=1, bad_words=["a"], vllm_xargs={"treshold": 7}
        )
        assert len(reply.json()["choices"][0]["prompt_logprobs"]) == 3
        assert not any("blockserve" in name for name in other.metrics())


def test_check_passes_a_good_model_and_fails_a_faulty_engine(capsys, monkeypatch):
    assert check.check("toy-dream", {"enforce_eager": True}) == 0
    assert capsys.readouterr().out.count("| ok |") == 3
    monkeypatch.setattr(
        "vllm_blockserve.worker.cpu.worker.CpuPagedAttention.write_last_layer", lambda *args: None
    )
    assert check.check("toy-llada", {"enforce_eager": True}) == 1
    assert "| FAILED | cache=dual" in capsys.readouterr().out


def test_a_wheel_and_a_git_url_install_into_a_clean_environment(tmp_path):
    python, clone = tmp_path / "env/bin/python", tmp_path / "clone"
    run("git", "clone", "--quiet", ROOT, clone)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, clone)
    run(sys.executable, ROOT / "scripts/install.py", tmp_path / "env", next(tmp_path.glob("*.whl")))
    shown = run(python.with_name("blockserve"), "demo", cwd=tmp_path)
    assert "It is Lima." in shown and shown.count("░") > 50
    assert sorted(path.name for path in tmp_path.glob("env/**/vllm_blockserve/*/toy-*")) == [
        "toy-dream",
        "toy-llada",
    ]
    assert next(tmp_path.glob("env/**/vllm_blockserve/hooks/page.html"))
    run(python, "-m", "pip", "uninstall", "--yes", "vllm-blockserve")
    run(python, "-m", "pip", "install", f"git+file://{ROOT}")
    assert "tokens a second" in run(
        python.with_name("blockserve"), "demo", "toy-dream", cwd=tmp_path
    )
    subprocess.run(["rm", "-rf", tmp_path / "env"], check=True)  # 3.5 GB, which pytest would keep.
