"""Each experiment as the list of runs that it needs. A run that several need is measured once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

MAIN_WORKLOADS = ("long-prompt", "short-prompt", "short-answer")
DENSE_SYSTEMS = ("vanilla", "static", "paper", "authors")
OWN_WORKLOADS = {
    "speed": MAIN_WORKLOADS,
    "rq1": MAIN_WORKLOADS,
    "rq5": ("mixed",),
    "rq2": ("mixed",),
    "rq3": ("mixed",),
    "timeline": ("mixed",),
    "drafts": ("mixed",),
    "estimate": ("mixed",),
}
ABLATIONS: dict[str, tuple] = {
    "block_length": (16, 32, 64),
    "suffix": (0, 32, "full"),
    "threshold": (0.7, 0.9, 0.95),
    "refresh_interval": (1, 2, 8),
}
# One token a pass with no cache, and the settings that are compared with it.
INFILL_REFERENCE = {"block_length": 16, "cache": "none", "rule": "quota"}
INFILL_CHANGES: list[dict[str, Any]] = [
    {},
    *({"rule": "threshold", "threshold": threshold} for threshold in (0.99, 0.9, 0.7, 0.5)),
    {"cache": "dual"},
    {"cache": "dual", "rule": "threshold", "threshold": 0.9},
    *({"cache": "dual", "refresh_interval": interval} for interval in (2, 8)),
    {"drafts": 3, "seats": 8},
    {"dtype": "bfloat16"},
]
HOST_ROWS = 64
CAPACITY_LIMIT = 1024
ESTIMATED_SEATS = (1, 16, 64)


@dataclass
class Run:
    workload: str
    system: str
    # batch, sort, the decoding options, and what one experiment alone reads; stored as the run's settings.
    settings: dict[str, Any] = field(default_factory=dict)
    experiments: list[str] = field(default_factory=list, compare=False)


def plan(
    experiments: Sequence[str], workloads: Sequence[str], batches: Sequence[int] | None, quick: bool
) -> list[Run]:
    runs: list[Run] = []
    for name in dict.fromkeys(experiments):
        own = (
            ("short-answer",)
            if quick and name == "rq1"
            else OWN_WORKLOADS.get(name, ("short-answer",))
        )
        for workload in workloads or own:
            for system, settings in _runs(name, workload, batches, quick):
                if (run := Run(workload, system, settings)) not in runs:
                    runs.append(run)
                runs[runs.index(run)].experiments.append(name)
    return runs


def for_family(runs: Sequence[Run], family: Any) -> list[Run]:
    """A block-causal family has its authors' sampler as its one yardstick, and lacks some options."""
    if not family.scheme.is_block_causal:
        return list(runs)
    runs = [replace(run, system="authors") if run.system == "static" else run for run in runs]
    refused = family.scheme.unsupported_options.keys()
    return [
        run
        for run in runs
        if run.system not in ("vanilla", "paper")
        and not any({name, f"{name}={value}"} & refused for name, value in run.settings.items())
    ]


def _runs(
    name: str, workload: str, batches: Sequence[int] | None, quick: bool
) -> Iterator[tuple[str, dict]]:
    def grid(systems: Sequence[str], own_batches: Sequence[int]) -> Iterator[tuple[str, dict]]:
        return (
            (system, {"batch": batch}) for batch, system in product(batches or own_batches, systems)
        )

    middle = batches[0] if batches else 8
    if (
        name == "speed"
    ):  # Ours stand between the yardsticks, so that a drift of the machine favours nobody.
        yardsticks = list(grid(("static", "paper"), (1, 4)))
        yield from yardsticks[:2]
        yield from (("step", {}), ("cycle", {}))
        if workload == "long-prompt":
            yield "step", {"refresh_interval": 8}
        yield from yardsticks[2:]
    elif name == "rq1":
        yield from grid(("vanilla", "static", "fixed", "budget", "step"), (4, 8, 16))
    elif name == "rq2":
        yield from grid(("static", "fixed", "budget"), (4, 16))
    elif name == "rq3":
        yield from grid(("static", "fixed"), (1, 2, 4, 8, 16))
    elif name == "rq4":
        yield "step", {"memory_of_static_rows": middle}
    elif name == "rq5":
        for option, values in ABLATIONS.items():
            yield from (("fixed", {"batch": middle, option: value}) for value in values)
        yield from (("budget", {"batch": min(middle, 4), "sort": sort}) for sort in (True, False))
    elif name == "timeline":
        seats = batches[0] if batches else 4
        yield "static", {"batch": seats, "requests": 3 * seats}
        yield from (
            (policy, {"seats": seats, "requests": 3 * seats}) for policy in ("cycle", "step")
        )
    elif name == "host":
        yield from (
            (policy, {"waiting": waiting})
            for policy in ("step", "cycle")
            for waiting in (1000, 10_000)
        )
    elif name == "scaling":
        yield from (("step", {"seats": middle, "times": times}) for times in (1, 10))
    elif name == "drafts":
        for rule in ({}, {"rule": "quota"}):
            yield from (("step", {"seats": 1, "drafts": drafts} | rule) for drafts in (0, 7))
        yield from (
            ("step", {"drafts": drafts} | seats)
            for seats in ({"seats": 1}, {})
            for drafts in (0, "auto")
        )
    elif name == "estimate":
        yield from (
            ("step", {"seats": seats, "drafts": 0, "at_least": 2 * seats})
            for seats in ESTIMATED_SEATS
        )
        yield "step", {"seats": 1, "drafts": 7, "at_least": 2}
    elif name == "infill":
        yield from (("step", INFILL_REFERENCE | change) for change in INFILL_CHANGES)
    elif name == "transformers":
        requests = {"requests": 16}
        baselines = [
            (system, settings | requests)
            for system, settings in grid(("transformers",), (1, 2, 4, 8, 16))
        ]
        yield from baselines[:2]
        yield "step", {"rule": "quota", "cache": "none"} | requests
        yield from baselines[2:]
    elif name == "online":
        loads = (0.5, 1.0) if quick else (0.25, 0.5, 0.75, 1.0)
        yield from ((policy, {"load": load}) for policy in ("step", "cycle") for load in loads)
