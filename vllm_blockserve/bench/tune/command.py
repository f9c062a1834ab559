"""`blockserve tune`: plan the sweep, measure it, and report the setting to use."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from vllm_blockserve.bench import results
from vllm_blockserve.bench.model_process import INTERRUPTED
from vllm_blockserve.bench.prompt_files import read_prompts
from vllm_blockserve.bench.trace import Prompt
from vllm_blockserve.bench.tune.choice import rank
from vllm_blockserve.bench.tune.plot import save_plot
from vllm_blockserve.bench.tune.report import build_report
from vllm_blockserve.bench.tune.scoring import choose_scorer
from vllm_blockserve.bench.tune.settings import SweepPlan, plan_sweep
from vllm_blockserve.bench.tune.sweep import Sweep, SweepResult
from vllm_blockserve.bench.workloads import Workload
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.tools import checkpoints

if TYPE_CHECKING:
    from vllm.config import ModelConfig


def tune(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    requests = read_prompts(args.prompts, args.encoding)[: args.requests]
    workload = Workload(name=str(args.prompts), requests=requests, max_tokens=args.max_tokens)

    # These import vLLM, which a bad file should not have to wait for.
    from vllm_blockserve.bench.tokenization import tokenize_workload
    from vllm_blockserve.tools import engine

    # All other bad input is rejected here, before the weights are loaded.
    model_config = engine.read_model_config(checkpoints.resolve(args.model), args.engine_args)
    plan = _plan(model_config, args)
    prompts = tokenize_workload(
        workload, model_config, not args.no_chat_template, model_config.max_model_len
    )
    args.out.mkdir(parents=True, exist_ok=True)
    if not os.access(args.out, os.W_OK):
        raise ValueError(f"{args.out} is not writable; give another --out")

    for note in plan.notes:
        print(note, file=sys.stderr)
    print(
        f"Starting the engine. Settings: {len(plan.candidates)}, and one token a pass. "
        f"Prompts: {len(prompts)}. Repeats: {args.repeats}.",
        file=sys.stderr,
    )
    # SIGTERM acts like Ctrl-C, so that it too ends in a report of the finished runs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    engine_args = _default_engine_args(model_config, plan, prompts) | args.engine_args
    llm = engine.start_llm(args.model, engine_args)
    result = Sweep(llm, plan, prompts).run(args.repeats)

    _report(workload, plan, result, args)
    if result.was_interrupted:
        return INTERRUPTED
    return 1 if result.failures else 0


def _plan(model_config: "ModelConfig", args: argparse.Namespace) -> SweepPlan:
    family = model_config.hf_config
    spec = ModelSpec(
        mask_id=family.mask_token_id,
        max_model_len=model_config.max_model_len,
        logit_shift=family.logit_shift,
        scheme=family.scheme,
        strict_threshold=family.strict_threshold,
        supports_editing=family.supports_editing,
        title=family.title,
    )
    return plan_sweep(
        spec,
        family.default_options(),
        args.engine_args.get("additional_config"),
        thresholds=args.thresholds,
        block_lengths=args.block_lengths,
        refresh_intervals=args.refresh_intervals,
    )


def _default_engine_args(
    model_config: "ModelConfig", plan: SweepPlan, prompts: Sequence[Prompt]
) -> dict[str, Any]:
    """A context that just holds the longest request, whose last block may pass its max_tokens."""
    max_seq_len = max(len(prompt.token_ids) + prompt.max_tokens for prompt in prompts)
    max_block_length = max(setting.options["block_length"] for setting in plan.settings)
    max_model_len = min(max_seq_len + max_block_length, model_config.max_model_len)
    return {"max_model_len": max_model_len, "use_tqdm_on_load": False}


def _report(
    workload: Workload, plan: SweepPlan, result: SweepResult, args: argparse.Namespace
) -> None:
    scorer, scoring_notes = choose_scorer(
        workload.requests,
        result.measurements[plan.baseline].replies,
        args.max_loss,
        pattern=args.extract,
        ignore_answers=args.ignore_answers,
    )
    ranking = rank(plan, result, scorer, args.max_loss)
    title = f"{args.model} on {args.prompts.name}"
    notes = plan.notes + scoring_notes
    report = build_report(title, ranking, result, notes, args.engine_args.get("additional_config"))
    print(report, flush=True)  # First, so that a full disk does not lose the sweep.

    path = results.unused_path(args.out, f"tune-{datetime.now(UTC):%Y%m%d-%H%M%S}", ".md")
    plot_path = path.with_suffix(".png")
    path.write_text(f"{report}\n![Speed against {scorer.metric}]({plot_path.name})\n", "utf-8")
    save_plot(title, ranking, plot_path)
    print(f"Report: {path}\nPlot: {plot_path}")
