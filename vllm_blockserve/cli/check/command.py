"""Start an engine, run the checks, and print a Markdown report that can go into a bug report."""

from typing import Any

from vllm import LLM

from blockserve_kernels.selection import KernelShape
from vllm_blockserve.cli.check.kernels import check_kernels
from vllm_blockserve.cli.check.logprobs import check_logprobs
from vllm_blockserve.cli.check.timing import describe_pass_times
from vllm_blockserve.cli.check.verdict import Status, Verdict
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.internals import get_scheduler
from vllm_blockserve.tools.markdown import as_text

# The KV cache is kept small, because the reference model needs the rest of the device's memory.
KV_CACHE_BYTES = 2**30


def check(model: str, engine_args: dict[str, Any]) -> int:
    """Start an engine and check it. Return the exit status."""
    defaults: dict[str, Any] = {"max_model_len": 512, "max_num_seqs": 4, "use_tqdm_on_load": False}
    if not engine_args.keys() & {"gpu_memory_utilization", "kv_cache_memory_bytes"}:
        defaults["kv_cache_memory_bytes"] = KV_CACHE_BYTES
    return check_engine(start_llm(model, defaults | engine_args), model, engine_args)


def check_engine(llm: LLM, model: str, engine_args: dict[str, Any]) -> int:
    """Check an idle engine, and return the exit status. The other arguments are only printed."""
    runner_facts = llm.collective_rpc("describe_runner")[0]
    facts = {"model": model, "dtype": llm.model_config.dtype, "engine_args": engine_args}
    facts |= machine.versions() | machine.hardware() | runner_facts
    print("### blockserve check\n")
    for name, value in facts.items():
        print(f"- {name}: {value}")
    print(f"- a denoising pass of one block: {describe_pass_times(llm)}")

    verdicts = [
        check_kernels(_kernel_shape(llm)),
        _check_cuda_graphs(runner_facts["CUDA graphs"]),
        *check_logprobs(llm),
    ]
    print("\n| Result | Check |\n| --- | --- |")
    for verdict in verdicts:
        print(f"| {verdict.status} | {as_text(verdict.description)} |")
    has_failed = any(verdict.status is Status.FAILED for verdict in verdicts)
    return 1 if has_failed else 0


def _kernel_shape(llm: LLM) -> KernelShape:
    model_config = llm.model_config
    return KernelShape(
        device=machine.device(),
        dtype=model_config.dtype,
        vocab_size=model_config.get_vocab_size(),
        num_kv_heads=model_config.get_total_num_kv_heads(),
        head_size=model_config.get_head_size(),
        page_size=get_scheduler(llm).block_size,
        mask_id=model_config.hf_config.mask_token_id,
    )


def _check_cuda_graphs(worker_report: str) -> Verdict:
    """The worker compared its graphs with an eager pass at start-up. This reads the result."""
    if "FAILED" in worker_report:
        status = Status.FAILED
    elif ": on" in worker_report:
        status = Status.OK
    else:
        status = Status.SKIPPED
    return Verdict(status, f"CUDA graphs: {worker_report}")
