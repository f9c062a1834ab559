"""Start an engine, run the checks, and print a report that can go into a bug."""

import importlib.util
import subprocess
import sys
from typing import Any

from vllm import LLM

from blockserve_kernels.selection import KernelShape, select_kernels
from vllm_blockserve.bench.costs import Network
from vllm_blockserve.bench.trace import PassSize
from vllm_blockserve.cli.check.logprobs import check_logprobs
from vllm_blockserve.cli.check.verdict import Status, Verdict
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.internals import get_scheduler
from vllm_blockserve.tools.markdown import as_text
from vllm_blockserve.worker.cpu.matmul import matmul_dtype
from vllm_blockserve.worker.dummy_runs import TYPICAL_CONTEXT


def check(model: str, engine_args: dict[str, Any]) -> int:
    defaults: dict[str, Any] = {"max_model_len": 512, "max_num_seqs": 4, "use_tqdm_on_load": False}
    if not engine_args.keys() & {"gpu_memory_utilization", "kv_cache_memory_bytes"}:
        defaults["kv_cache_memory_bytes"] = (
            2**30
        )  # The reference model needs the rest of the device.
    return check_engine(start_llm(model, defaults | engine_args), model, engine_args)


def check_engine(llm: LLM, model: str, engine_args: dict[str, Any]) -> int:
    """Return the exit status."""
    facts = {"model": model, "dtype": llm.model_config.dtype, "engine_args": engine_args}
    facts |= machine.versions() | machine.hardware() | llm.collective_rpc("describe_runner")[0]
    print("### blockserve check\n")
    for name, value in facts.items():
        print(f"- {name}: {value}")
    _print_times(llm)

    verdicts = [_check_kernels(llm), _check_graphs(facts["CUDA graphs"]), *check_logprobs(llm)]
    print("\n| Result | Check |\n| --- | --- |")
    for verdict in verdicts:
        print(f"| {verdict.status} | {as_text(verdict.description)} |")
    return int(any(verdict.status is Status.FAILED for verdict in verdicts))


def _print_times(llm: LLM) -> None:
    config = llm.model_config
    network = Network.of(config.hf_config)
    block_length = get_scheduler(llm).options.defaults.block_length
    seq_len = min(TYPICAL_CONTEXT + block_length, config.max_model_len)
    num_masks = block_length // 2
    size = PassSize(block_length, num_masks, block_length * seq_len, num_masks * seq_len, seq_len)

    compute_dtype = matmul_dtype(config.dtype, machine.device().type)
    compute_seconds = network.flops(size) / machine.product_rate(
        network.layer_matrices, compute_dtype, 0.2
    )
    memory_seconds = network.bytes_read(size, config.dtype.itemsize) / machine.reading_rate()
    times = llm.collective_rpc("time_pass", args=(1,))[0]
    times["at one device's limit for unquantized weights"] = max(compute_seconds, memory_seconds)
    figures = ", ".join(f"{1000 * seconds:.2f} ms {how}" for how, seconds in times.items())
    print(f"- a denoising pass of one block: {figures}")


def _check_graphs(report: str) -> Verdict:
    status = Status.SKIPPED
    if "FAILED" in report:
        status = Status.FAILED
    elif ": on" in report:
        status = Status.OK
    return Verdict(status, f"CUDA graphs: {report}")


def _check_kernels(llm: LLM) -> Verdict:
    config = llm.model_config
    device = machine.device()
    sizes = (
        config.get_vocab_size(),
        config.get_total_num_kv_heads(),
        config.get_head_size(),
        get_scheduler(llm).block_size,
        config.hf_config.mask_token_id,
    )
    title = "Triton kernels against their reference implementations"
    if device.type != "cpu":
        _, errors = select_kernels(KernelShape(device, config.dtype, *sizes))
        return Verdict(Status.of(not errors), f"{title}: {errors or 'all agree'}")
    if importlib.util.find_spec("triton") is None:
        return Verdict(Status.SKIPPED, f"{title}: there is no GPU, and Triton is not installed")
    # The interpreter must be chosen before Triton is imported, so it gets a process of its own.
    program = (
        "import os; os.environ['TRITON_INTERPRET'] = '1'; import torch; from blockserve_kernels.selection import *; "
        f"print(select_kernels(KernelShape(torch.device('cpu'), {config.dtype}, *{sizes}))[1] or 'all agree')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    outcome = run.stdout.strip() or run.stderr[-500:]
    return Verdict(
        Status.of(outcome == "all agree"), f"{title}, in the interpreter (no GPU): {outcome}"
    )
