"""Each experiment's table, as lines of named cells."""

from collections.abc import Callable, Iterator
from statistics import geometric_mean, median
from typing import Any

from vllm_blockserve.bench import summary
from vllm_blockserve.bench.costs import h200_seconds
from vllm_blockserve.bench.summary import NAMES, Record, best, by_case, grouped, rate_text, speed

Table = Iterator[dict[str, Any]]

# Tokens a second of LLaDA-8B on an H200 at a limit of 256, from the paper's first table: Fast-dLLM's best, and Budget.
PAPER = {
    "GSM8K": (149.2, 392.5),
    "HumanEval": (231.5, 597.8),
    "MBPP": (105.1, 363.1),
    "TruthfulQA": (38.2, 217.6),
}
STANDS_FOR = {"long-prompt": "GSM8K", "short-prompt": "HumanEval", "short-answer": "TruthfulQA"}
STANDS_FOR |= {name.lower(): name for name in PAPER}


def _case(record: Record) -> dict[str, Any]:
    return {"Model": record["model"], "Workload": record["workload"]}


def _outcome(record: Record) -> dict[str, Any]:
    accuracy = "" if record["accuracy"] is None else f"{record['accuracy']:.0%}"
    return {
        "Tokens/s": rate_text(speed(record)),
        "Seconds": f"{record['seconds']:.2f}",
        "Accuracy": accuracy,
    }


def speed_runs(records: list[Record]) -> Table:
    for r in records:
        yield _case(r) | {"System": summary.label(r["system"], r["settings"]), "Type": r["dtype"]} | _outcome(r) | {
            "Tokens computed": sum(size[0] for size in r["passes"]),
            "Of product rate": f"{summary.product_share(r, records):.0%}" if "product_flops_per_second" in r else "",
        }  # fmt: skip


def speed_ups(records: list[Record]) -> Table:
    for model, runs in grouped(records, lambda r: r["model"]).items():
        ratios: dict[str, dict[str, float]] = {}
        for workload, own in grouped(runs, lambda r: r["workload"]).items():
            ours = best(own, "step")
            for other in ("static", "paper", "authors", "cycle"):
                if ours and (theirs := best(own, other)) and theirs["tokens"] and ours["tokens"]:
                    ratios.setdefault(f"step / {other}", {})[workload] = speed(ours) / speed(theirs)
            for approximate in (r for r in own if "refresh_interval" in r["settings"]):
                if ours and ours["tokens"]:
                    ratios.setdefault("refresh_interval / exact", {})[workload] = speed(
                        approximate
                    ) / speed(ours)
        for name, by_workload in ratios.items():
            cells = {workload: f"{ratio:.2f}x" for workload, ratio in by_workload.items()}
            mean = f"{geometric_mean(by_workload.values()):.2f}x"
            yield {"Model": model, "Speed-up": name, "Geometric mean": mean} | cells


def h200_estimate(records: list[Record]) -> Table:
    for (_, workload), runs in by_case(records).items():
        if ours := best(runs, "step"):
            task = STANDS_FOR.get(workload, "")
            fast_dllm, blockserve = PAPER.get(task, ("", ""))
            yield _case(ours) | {
                "Roofline, tokens/s (estimate)": f"{ours['tokens'] / h200_seconds(ours['passes']):.0f}",
                "Paper's task": task,
                "Paper's Fast-dLLM": fast_dllm,
                "Paper's BlockServe": blockserve,
            }


def _batched(record: Record) -> dict[str, Any]:
    return _case(record) | {"Batch": record["settings"]["batch"], "System": NAMES[record["system"]]}


def _by_batch(records: list[Record]) -> Iterator[Record]:
    for runs in by_case(records).values():
        yield from sorted(
            runs, key=lambda r: (r["settings"]["batch"], list(NAMES).index(r["system"]))
        )


def throughput(records: list[Record]) -> Table:
    return (_batched(r) | _outcome(r) for r in _by_batch(records))


def latency(records: list[Record]) -> Table:
    for r in _by_batch(records):
        times = summary.service_times(r)
        cells = {"Median s": median(times), "Longest s": max(times), "R": summary.compute_ratio(r)}
        yield _batched(r) | {name: f"{value:.2f}" for name, value in cells.items()}


def capacity(records: list[Record]) -> Table:
    for r in records:
        static = r["settings"]["memory_of_static_rows"]
        cells = {
            "KV cap, tokens": r["kv_tokens"],
            "Page": r["page_size"],
            "Static": static,
            "Ours": r["most_rows"],
        }
        yield _case(r) | cells | {"Ratio": f"{r['most_rows'] / static:.1f}x"}


def ablations(records: list[Record]) -> Table:
    return (
        _batched(r) | {"Setting": "{}={}".format(*summary.ablated(r))} | _outcome(r)
        for r in records
    )


def timeline(records: list[Record]) -> Table:
    return (
        _case(r) | {"System": NAMES[r["system"]], "Passes": len(r["passes"])} | _outcome(r)
        for r in records
    )


def host(records: list[Record]) -> Table:
    for r in records:
        times = {
            f"{part.capitalize()} ms": f"{r[f'{part}_ms']:.2f}"
            for part in ("pass", "host", "scheduler")
        }
        share = {"Host's share": f"{r['host_ms'] / r['pass_ms']:.2%}"}
        yield (
            _case(r) | {"Policy": r["system"], "Waiting": r["settings"]["waiting"]} | times | share
        )


def scaling(records: list[Record]) -> Table:
    for runs in by_case(records).values():
        for r in runs:
            yield _case(r) | {
                "Requests": len(r["requests"]),
                "Seconds": f"{r['seconds']:.2f}",
                "Time ratio": f"{r['seconds'] / runs[0]['seconds']:.2f}x",
                "Peak MiB": r["peak_bytes"] // 2**20,
            }


def drafts(records: list[Record]) -> Table:
    def without_drafts(r: Record) -> tuple:
        return r["model"], r["workload"], *sorted((r["settings"] | {"drafts": 0}).items())

    for runs in grouped(records, without_drafts).values():
        plain = next((r for r in runs if r["settings"]["drafts"] == 0), None)
        for r in (r for r in runs if plain and r is not plain):
            assert plain
            yield _case(r) | {
                "Settings": summary.label("", r["settings"]).strip(),
                "Passes": len(r["passes"]),
                "Passes without": len(plain["passes"]),
                "Fewer passes": f"{len(plain['passes']) / len(r['passes']):.2f}x",
                "Speed": f"{plain['seconds'] / r['seconds']:.2f}x",
                "Tokens": r["tokens"],
                "Tokens without": plain["tokens"],
            }


def h200_by_load(records: list[Record]) -> Table:
    for r in records:
        line = _case(r) | {
            "Requests at once": r["settings"]["seats"],
            "Drafts": r["settings"]["drafts"],
        }
        line["Host ms a pass (measured)"] = f"{1000 * r['host_seconds'] / len(r['passes']):.2f}"
        for name, fp8 in (("bfloat16", False), ("FP8", True)):
            line[f"{name}, tokens/s"] = (
                f"{r['tokens'] / (h200_seconds(r['passes'], fp8) + r['host_seconds']):.0f}"
            )
        yield line


def online(records: list[Record]) -> Table:
    for r in records:
        line = _case(r) | {"Policy": r["system"], "Load": r["settings"]["load"]}
        line["Requests/s"] = f"{r['requests_per_second']:.3g}"
        for name, until in (("First token", "first_token"), ("Total", "finished")):
            line[f"{name}, median s"], line[f"{name}, p99 s"] = (
                f"{x:.2f}" for x in summary.latencies(r, until)
            )
        yield line


def infill(records: list[Record]) -> Table:
    for runs in by_case(records).values():
        reference = runs[0]
        for r in runs:
            yield _case(r) | {
                "Setting": summary.infill_change(r, reference),
                "Equal tokens": f"{summary.share_equal(r, reference):.1%}",
                "Original words": f"{r['accuracy']:.1%}",
                "Passes": r["request_passes"],
                "Seconds": f"{r['seconds']:.1f}",
                "Speed": f"{reference['seconds'] / r['seconds']:.2f}x",
                "Holes": r["tokens"],
            }


def against_transformers(records: list[Record]) -> Table:
    for runs in by_case(records).values():
        baseline = best(runs, "transformers")
        for r in runs:
            line = _case(r) | {
                "System": summary.label(r["system"], r["settings"]),
                "Tokens/s": rate_text(speed(r), 2),
            }
            if baseline:
                line["Over transformers' best"] = f"{speed(r) / speed(baseline):.2f}x"
                line["Equal tokens"] = f"{summary.share_equal(r, baseline):.1%}"
            yield line


TABLES: dict[str, dict[str, Callable[[list[Record]], Table]]] = {
    "speed": {
        "Speed": speed_runs,
        "Estimate, not a measurement: LLaDA-8B on an H200, from the counted passes": h200_estimate,
        "Speed-ups, with each yardstick at its best batch size": speed_ups,
    },
    "rq1": {"RQ1: throughput, time and accuracy": throughput},
    "rq2": {"RQ2: latency against output length, and the effective compute ratio R": latency},
    "rq3": {"RQ3: latency against batch size": latency},
    "rq4": {
        "RQ4: requests at once under one cap on KV memory, at a limit of 1,024 tokens": capacity
    },
    "rq5": {"RQ5: ablations": ablations},
    "timeline": {"Timeline": timeline},
    "host": {"Host time for a pass of 64 rows": host},
    "scaling": {"Ten times the requests": scaling},
    "online": {"Online: Poisson arrivals over HTTP": online},
    "infill": {"Holes in real text, against cache=none at one token a pass": infill},
    "transformers": {"Holes in real text, against a plain transformers loop": against_transformers},
    "drafts": {"Exact drafts": drafts},
    "estimate": {
        "Arithmetic, not a measurement: LLaDA-8B at an H200's roofline, plus this host's time": h200_by_load
    },
}
