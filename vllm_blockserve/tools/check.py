"""`blockserve check`: the kernels against their twins, and the engine against a plain forward pass."""

import importlib.util
import subprocess
import sys
from dataclasses import replace
from typing import Any

import torch
from vllm import LLM, SamplingParams

from blockserve_kernels.selection import Shape, checked_kernels
from vllm_blockserve.cpu.products import product_dtype
from vllm_blockserve.decoding.rows import Row
from vllm_blockserve.tools import checkpoints, machine
from vllm_blockserve.tools.bench.costs import Network
from vllm_blockserve.tools.bench.trace import PassSize
from vllm_blockserve.tools.internals import scheduler_of, watching_passes
from vllm_blockserve.tools.markdown import as_text
from vllm_blockserve.tools.plain import Cache, PlainModel
from vllm_blockserve.worker.trials import TYPICAL_CONTEXT

QUESTIONS = ["What is the capital of Peru?", "Count up from 3 to 40.", "Explain in two lines why the sky is blue."]
CACHES = {"none": "a plain uncached forward pass", "dual": "a plain forward pass with a dense cache"}
# In logprob. Rounding can swap two nearly equal tokens, but a fault moves them much further.
TOLERANCE = {torch.float32: 0.01, torch.float16: 0.25, torch.bfloat16: 0.5}
# Quantized activations, or an expert chosen at a near tie, move a few tokens far. Then most must be within this.
APPROXIMATE_TOLERANCE, APPROXIMATE_SHARE = 0.5, 0.9
SEATS = 4


def check(model: str, engine_args: dict[str, Any]) -> int:
    defaults: dict[str, Any] = {"max_model_len": 512, "max_num_seqs": SEATS, "use_tqdm_on_load": False}
    if not engine_args.keys() & {"gpu_memory_utilization", "kv_cache_memory_bytes"}:
        defaults["kv_cache_memory_bytes"] = 2**30  # The plain model needs the rest of the device.
    return check_engine(LLM(checkpoints.resolve(model), **defaults | engine_args), model, engine_args)


def check_engine(llm: LLM, model: str, engine_args: dict[str, Any]) -> int:
    config = llm.model_config
    print("### blockserve check\n")
    facts = (
        {"model": model, "dtype": config.dtype, "engine_args": engine_args} | machine.versions() | machine.hardware()
    )
    facts |= llm.collective_rpc("describe_pass")[0]
    for name, value in facts.items():
        print(f"- {name}: {value}")
    _print_times(llm)

    graphs = facts["CUDA graphs"]
    results = [
        _check_kernels(llm),
        ("FAILED" not in graphs if ": on" in graphs or "FAILED" in graphs else None, f"CUDA graphs: {graphs}"),
    ]
    results += check_tokens(llm)
    print("\n| Result | Check |\n| --- | --- |")
    for passed, line in results:
        print(f"| {'skipped' if passed is None else 'ok' if passed else 'FAILED'} | {as_text(line)} |")
    return int(any(passed is False for passed, _ in results))


def check_tokens(llm: LLM) -> list[tuple[bool | None, str]]:
    config, scheduler = llm.model_config, scheduler_of(llm)
    # The plain model follows the engine pass by pass, and a draft that is taken has no pass of its own.
    scheduler.use_policy(replace(scheduler.options, drafts=0), scheduler.block_policy.budget, SEATS)
    device = machine.device_for_a_copy(Network.of(config.hf_config).stored_weights * config.dtype.itemsize)
    plain = PlainModel(config, product_dtype(config.dtype, device.type), device, llm.llm_engine.vllm_config.load_config)
    return [_compare(llm, plain, cache) for cache in (["dual"] if scheduler.rules.reach.keeps_kv else CACHES)]


def _print_times(llm: LLM) -> None:
    config, length = llm.model_config, scheduler_of(llm).options.defaults.block_length
    network, width = Network.of(config.hf_config), min(TYPICAL_CONTEXT + length, config.max_model_len)
    size = PassSize(length, length // 2, length * width, length // 2 * width, width)
    flops = machine.product_rate(network.layer_matrices, product_dtype(config.dtype, machine.device().type), 0.2)
    limit = max(network.flops(size) / flops, network.bytes_read(size, config.dtype.itemsize) / machine.reading_rate())
    times = llm.collective_rpc("time_pass", args=(1,))[0] | {"at one device's limit for unquantized weights": limit}
    print(f"- a denoising pass of one block: {', '.join(f'{1000 * time:.2f} ms {how}' for how, time in times.items())}")


def _check_kernels(llm: LLM) -> tuple[bool | None, str]:
    config, device = llm.model_config, machine.device()
    sizes = (
        config.get_vocab_size(),
        config.get_total_num_kv_heads(),
        config.get_head_size(),
        scheduler_of(llm).block_size,
        config.hf_config.mask_token_id,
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


def _compare(llm: LLM, plain: PlainModel, cache: str) -> tuple[bool, str]:
    options = {"cache": cache, "rule": "quota", "steps": 4, "block_length": 32, "suffix": 0, "refresh_interval": 1}
    params = SamplingParams(
        temperature=0, max_tokens=64, ignore_eos=True, logprobs=0, skip_reading_prefix_cache=True,
        extra_args=None if plain.config.reach.keeps_kv else options,
    )  # fmt: skip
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
    gap, tolerance, kind = float(torch.stack(gaps).max()), TOLERANCE[llm.model_config.dtype], "largest"
    if _is_approximate(llm):
        gap, tolerance = float(torch.stack(gaps).quantile(APPROXIMATE_SHARE)), APPROXIMATE_TOLERANCE
        kind = f"approximate, so the {APPROXIMATE_SHARE:.0%} quantile of the"
    return gap <= tolerance, (
        f"cache={cache} against {CACHES[cache]}: {same} of {total} tokens are its best; {kind} logprob gap "
        f"{gap:.4f} (limit {tolerance}); first reply {outputs[0].outputs[0].text[:60]!r}"
    )


def _is_approximate(llm: LLM) -> bool:
    model, cache_dtype = llm.model_config, llm.llm_engine.vllm_config.cache_config.cache_dtype
    return bool(model.quantization or cache_dtype != "auto" or (model.is_moe and model.dtype != torch.float32))


@torch.inference_mode()
def _replay(plain: PlainModel, rows: list[Row]) -> dict[int, torch.Tensor]:
    """Each position's logprobs in the last pass where it proposed, given the very inputs that the engine had."""
    cache: Cache = {}
    logprobs: dict[int, torch.Tensor] = {}
    for row in rows:
        ids = torch.tensor([row.query], device=plain.device)
        span = slice(row.first, row.first + len(row.query))
        positions = torch.arange(span.start, span.stop, device=plain.device)[None]
        ends = positions.new_tensor([*row.cuts, row.width])
        visible = (
            torch.arange(row.width, device=plain.device) < ends[torch.bucketize(positions, ends, right=True), None]
        )
        places = row.places(plain.config.mask_token_id)
        hidden = plain.hidden(ids, positions, visible, cache, span if row.first else None)[0]
        picks = [row.start - row.first + place - row.shift for place in places]
        lines = plain.logits(hidden[picks]).log_softmax(-1)
        lines[:, plain.config.mask_token_id] = -torch.inf
        logprobs.update(zip((row.start + place for place in places), lines))
    return logprobs
