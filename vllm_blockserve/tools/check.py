"""`blockserve check`: the kernels against their twins, and the engine against a plain forward pass."""

import importlib.util
import subprocess
import sys
from typing import Any

import torch
from vllm import LLM, SamplingParams

from blockserve_kernels.selection import Shape, checked_kernels
from vllm_blockserve.cpu.products import product_dtype
from vllm_blockserve.decoding.rows import Row
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.checkpoints import checkpoint_folder
from vllm_blockserve.tools.internals import scheduler_of, watching_passes
from vllm_blockserve.tools.plain import Cache, PlainModel

QUESTIONS = ["What is the capital of Peru?", "Count up from 3 to 40.", "Explain in two lines why the sky is blue."]
CACHES = {"none": "a plain uncached forward pass", "dual": "a plain forward pass with a dense cache"}
# In logprob. Rounding can swap two nearly equal tokens, but a fault moves them much further.
TOLERANCE = {torch.float32: 0.01, torch.float16: 0.25, torch.bfloat16: 0.5}


def check(model: str, engine_args: dict[str, Any]) -> int:
    folder = checkpoint_folder(model)
    defaults: dict[str, Any] = {"max_model_len": 512, "max_num_seqs": 4, "use_tqdm_on_load": False}
    if not engine_args.keys() & {"gpu_memory_utilization", "kv_cache_memory_bytes"}:
        defaults["kv_cache_memory_bytes"] = 2**30  # The plain model needs the rest of the device.
    llm = LLM(str(folder), **defaults | engine_args)
    dtype, device = llm.model_config.dtype, machine.device()
    print("### blockserve check\n")
    facts = {"model": model, "dtype": dtype, "engine_args": engine_args} | machine.versions() | machine.hardware()
    facts["attention"], facts["kernels in use"] = llm.collective_rpc("describe_pass")[0]
    for name, value in facts.items():
        print(f"- {name}: {value}")

    results = [_check_kernels(llm)]
    plain = PlainModel(folder, product_dtype(dtype, device.type), device)
    results += [_check_tokens(llm, plain, cache) for cache in CACHES]
    print("\n| Result | Check |\n| --- | --- |")
    for passed, line in results:
        print(f"| {'skipped' if passed is None else 'ok' if passed else 'FAILED'} | {line} |")
    return int(any(passed is False for passed, _ in results))


def _check_kernels(llm: LLM) -> tuple[bool | None, str]:
    config, device = llm.model_config, machine.device()
    sizes = (
        config.get_vocab_size(),
        config.get_total_num_kv_heads(),
        config.get_head_size(),
        scheduler_of(llm).block_size,
    )
    if device.type != "cpu":
        faults = checked_kernels(Shape(device, config.dtype, *sizes))[1]
        return not faults, f"Triton kernels against their twins: {faults or 'all agree'}"
    if importlib.util.find_spec("triton") is None:
        return None, "Triton kernels: there is no GPU, and Triton is not installed"
    # The interpreter must be chosen before Triton is imported, so it gets a process of its own.
    program = (
        "import os; os.environ['TRITON_INTERPRET'] = '1'; import torch; from blockserve_kernels.selection import *; "
        f"print(checked_kernels(Shape(torch.device('cpu'), {config.dtype}, *{sizes}))[1] or 'all agree')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    verdict = run.stdout.strip() or run.stderr[-500:]
    return verdict == "all agree", f"Triton kernels against their twins, in the interpreter (no GPU): {verdict}"


def _check_tokens(llm: LLM, plain: PlainModel, cache: str) -> tuple[bool, str]:
    options = {"cache": cache, "rule": "quota", "steps": 4, "block_length": 32, "suffix": 0, "refresh_interval": 1}
    params = SamplingParams(temperature=0, max_tokens=64, ignore_eos=True, logprobs=0, extra_args=options)
    passes: list[dict[str, Row]] = []
    with watching_passes(llm, passes.append):
        if llm.get_tokenizer().chat_template:
            outputs = llm.chat([[{"role": "user", "content": text}] for text in QUESTIONS], params, use_tqdm=False)
        else:
            outputs = llm.generate(QUESTIONS, params, use_tqdm=False)

    same = total = 0
    gaps = []
    for output in outputs:
        reply = output.outputs[0]
        replayed = _replay(plain, [rows[output.request_id] for rows in passes if output.request_id in rows])
        for position, (token, reported) in enumerate(
            zip(reply.token_ids, reply.logprobs), len(output.prompt_token_ids)
        ):
            logprobs = replayed[position]
            same, total = same + (int(logprobs.argmax()) == token), total + 1
            gaps += [logprobs.max() - logprobs[token], (logprobs[token] - reported[token].logprob).abs()]
    gap, tolerance = float(torch.stack(gaps).max()), TOLERANCE[llm.model_config.dtype]
    return gap <= tolerance, (
        f"cache={cache} against {CACHES[cache]}: {same} of {total} tokens are its best; largest logprob gap "
        f"{gap:.4f} (limit {tolerance}); first reply {outputs[0].outputs[0].text[:60]!r}"
    )


@torch.inference_mode()
def _replay(plain: PlainModel, rows: list[Row]) -> dict[int, torch.Tensor]:
    """Each position's logprobs in the last pass where it proposed, given the very inputs that the engine had."""
    cache: Cache = {}
    logprobs: dict[int, torch.Tensor] = {}
    for row in rows:
        ids = torch.tensor([row.query], device=plain.device)
        span = slice(row.first, row.first + len(row.query))
        positions = torch.arange(span.start, span.stop, device=plain.device)[None]
        visible = ids.new_ones(1, row.width, dtype=torch.bool)
        hidden = plain.hidden(ids, positions, visible, cache, span if row.first else None)[0]
        picks = [row.start - row.first + place - plain.config.logit_shift for place in row.places]
        lines = plain.logits(hidden[picks]).log_softmax(-1)
        lines[:, plain.config.mask_token_id] = -torch.inf
        logprobs.update(zip((row.start + place for place in row.places), lines))
    return logprobs
