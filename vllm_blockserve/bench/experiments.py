"""Each experiment as the list of runs that it needs.

RQ1 to RQ5 are the research questions of the BlockServe paper. `systems.py` describes the systems:
`fixed`, `budget`, `cycle` and `step` are this engine, and the others are baselines.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vllm_blockserve.decoding.schemes import DecodingScheme

# A run's settings are stored in the results file, so their names can't change. They are request
# options (such as `threshold`), the server options `sort` and `drafts`, and these:
#   batch:     the batch size. For `budget` and `step` it sets only the token budget.
#   seats:     the engine's max_num_seqs.
#   requests:  use only this many of the workload's requests.
#   times:     send the workload this many times over.
#   at_least:  repeat the workload until it has this many requests.
#   waiting:   measure host time, with this many requests in the queue.
#   load:      the arrival rate, as a share of the server's capacity.
#   dtype:     the dtype of an infill run.
#   memory_of_static_rows: cap the KV cache at what a static batch of this size reserves.
Settings = dict[str, Any]
SystemRuns = Iterator[tuple[str, Settings]]  # The system and the settings of each run.

DEFAULT_BATCH_SIZE = 8
RQ4_MAX_TOKENS = 1024
HOST_BATCH_SIZE = 64


@dataclass
class Run:
    """One measurement. Its fields are stored in the results file under these names."""

    workload: str
    system: str
    settings: Settings = field(default_factory=dict)
    # A run that several experiments need is measured once.
    experiments: list[str] = field(default_factory=list, compare=False)

    @property
    def is_online(self) -> bool:
        return "online" in self.experiments

    @property
    def is_infill(self) -> bool:
        return any(name in INFILL_EXPERIMENTS for name in self.experiments)


@dataclass(frozen=True)
class PlanInputs:
    """What an experiment's runs depend on."""

    workload: str
    batch_sizes: Sequence[int] | None  # From --batch-sizes.
    quick: bool

    def batch_size(self, default: int = DEFAULT_BATCH_SIZE) -> int:
        """The batch size for an experiment that uses only one."""
        return self.batch_sizes[0] if self.batch_sizes else default

    def sweep(self, systems: Sequence[str], default_batch_sizes: Sequence[int]) -> SystemRuns:
        """Each system at each batch size."""
        for batch_size in self.batch_sizes or default_batch_sizes:
            for system in systems:
                yield system, {"batch": batch_size}


def speed(inputs: PlanInputs) -> SystemRuns:
    baselines = list(inputs.sweep(["static", "paper"], [1, 4]))
    # The engine runs between the baselines, so that a drift in the machine's speed favours neither.
    yield from baselines[:2]
    yield "step", {}
    yield "cycle", {}
    if inputs.workload == "long-prompt":
        yield "step", {"refresh_interval": 8}
    yield from baselines[2:]


def rq1_throughput(inputs: PlanInputs) -> SystemRuns:
    return inputs.sweep(["vanilla", "static", "fixed", "budget", "step"], [4, 8, 16])


def rq2_latency_by_output_length(inputs: PlanInputs) -> SystemRuns:
    return inputs.sweep(["static", "fixed", "budget"], [4, 16])


def rq3_latency_by_batch_size(inputs: PlanInputs) -> SystemRuns:
    return inputs.sweep(["static", "fixed"], [1, 2, 4, 8, 16])


def rq4_batch_capacity(inputs: PlanInputs) -> SystemRuns:
    yield "step", {"memory_of_static_rows": inputs.batch_size()}


def rq5_ablations(inputs: PlanInputs) -> SystemRuns:
    values_by_option: dict[str, list[Any]] = {
        "block_length": [16, 32, 64],
        "suffix": [0, 32, "full"],
        "threshold": [0.7, 0.9, 0.95],
        "refresh_interval": [1, 2, 8],
    }
    for option, values in values_by_option.items():
        for value in values:
            yield "fixed", {"batch": inputs.batch_size(), option: value}
    # Sorting matters only under a token budget that is too small for the whole workload.
    for sort in (True, False):
        yield "budget", {"batch": min(inputs.batch_size(), 4), "sort": sort}


def timeline(inputs: PlanInputs) -> SystemRuns:
    batch_size = inputs.batch_size(default=4)
    num_requests = 3 * batch_size
    yield "static", {"batch": batch_size, "requests": num_requests}
    for policy in ("cycle", "step"):
        yield policy, {"seats": batch_size, "requests": num_requests}


def host_time(inputs: PlanInputs) -> SystemRuns:
    for policy in ("step", "cycle"):
        for num_waiting in (1000, 10_000):
            yield policy, {"waiting": num_waiting}


def scaling(inputs: PlanInputs) -> SystemRuns:
    for num_copies in (1, 10):
        yield "step", {"seats": inputs.batch_size(), "times": num_copies}


def online(inputs: PlanInputs) -> SystemRuns:
    loads = [0.5, 1.0] if inputs.quick else [0.25, 0.5, 0.75, 1.0]
    for policy in ("step", "cycle"):
        for load in loads:
            yield policy, {"load": load}


def drafts(inputs: PlanInputs) -> SystemRuns:
    # One request at a time: at the default unmasking rule, and at one token a pass.
    yield "step", {"seats": 1, "drafts": 0}
    yield "step", {"seats": 1, "drafts": 7}
    yield "step", {"seats": 1, "drafts": 0, "rule": "quota"}
    yield "step", {"seats": 1, "drafts": 7, "rule": "quota"}
    # drafts="auto": one request at a time, and then all at once.
    yield "step", {"drafts": "auto", "seats": 1}
    yield "step", {"drafts": 0}
    yield "step", {"drafts": "auto"}


def h200_estimate(inputs: PlanInputs) -> SystemRuns:
    for max_num_seqs in (1, 16, 64):
        yield "step", {"seats": max_num_seqs, "drafts": 0, "at_least": 2 * max_num_seqs}
    yield "step", {"seats": 1, "drafts": 7, "at_least": 2}


def infill(inputs: PlanInputs) -> SystemRuns:
    # One token a pass, with no KV cache. The report compares the other runs with this first one.
    baseline = {"block_length": 16, "cache": "none", "rule": "quota"}
    yield "step", baseline
    for threshold in (0.99, 0.9, 0.7, 0.5):
        yield "step", baseline | {"rule": "threshold", "threshold": threshold}
    yield "step", baseline | {"cache": "dual"}
    yield "step", baseline | {"cache": "dual", "rule": "threshold", "threshold": 0.9}
    for interval in (2, 8):
        yield "step", baseline | {"cache": "dual", "refresh_interval": interval}
    yield "step", baseline | {"drafts": 3, "seats": 8}
    yield "step", baseline | {"dtype": "bfloat16"}


def against_transformers(inputs: PlanInputs) -> SystemRuns:
    subset = {"requests": 16}
    baselines = [
        (system, settings | subset)
        for system, settings in inputs.sweep(["transformers"], [1, 2, 4, 8, 16])
    ]
    # As in `speed`, the engine runs between the baselines.
    yield from baselines[:2]
    yield "step", {"rule": "quota", "cache": "none"} | subset
    yield from baselines[2:]


@dataclass(frozen=True)
class Experiment:
    description: str  # In --help.
    runs: Callable[[PlanInputs], SystemRuns]
    # The built-in workloads that it uses if the command names none.
    workloads: Sequence[str] = ("short-answer",)
    quick_workloads: Sequence[str] | None = None  # With --quick, if they differ.

    def default_workloads(self, quick: bool) -> Sequence[str]:
        if quick and self.quick_workloads:
            return self.quick_workloads
        return self.workloads


EXPERIMENTS = {
    "speed": Experiment(
        description="throughput against the baselines",
        runs=speed,
        workloads=["long-prompt", "short-prompt", "short-answer"],
    ),
    "rq1": Experiment(
        description="the paper's RQ1: throughput, time and accuracy",
        runs=rq1_throughput,
        workloads=["long-prompt", "short-prompt", "short-answer"],
        quick_workloads=["short-answer"],
    ),
    "rq2": Experiment(
        description="latency against output length",
        runs=rq2_latency_by_output_length,
        workloads=["mixed"],
    ),
    "rq3": Experiment(
        description="latency against batch size",
        runs=rq3_latency_by_batch_size,
        workloads=["mixed"],
    ),
    "rq4": Experiment(
        description="batch capacity in a fixed KV cache",
        runs=rq4_batch_capacity,
    ),
    "rq5": Experiment(
        description="ablations",
        runs=rq5_ablations,
        workloads=["mixed"],
    ),
    "timeline": Experiment(
        description="which requests are in each forward pass",
        runs=timeline,
        workloads=["mixed"],
    ),
    "host": Experiment(
        description="time outside the model and the kernels",
        runs=host_time,
    ),
    "scaling": Experiment(
        description="time and memory for ten times the requests",
        runs=scaling,
    ),
    "online": Experiment(
        description="latency under Poisson arrivals over HTTP",
        runs=online,
    ),
    "drafts": Experiment(
        description="forward passes that drafts save",
        runs=drafts,
        workloads=["mixed"],
    ),
    "estimate": Experiment(
        description="a roofline estimate for LLaDA-8B on an H200",
        runs=h200_estimate,
        workloads=["mixed"],
    ),
    "infill": Experiment(
        description="what each approximation changes when filling holes in text",
        runs=infill,
    ),
    "transformers": Experiment(
        description="filling holes, against transformers",
        runs=against_transformers,
    ),
}
# These need passages of real text in --prompts, so they run only when named.
INFILL_EXPERIMENTS = ("infill", "transformers")
DEFAULT_EXPERIMENTS = [name for name in EXPERIMENTS if name not in INFILL_EXPERIMENTS]


def plan_runs(
    experiments: Sequence[str],
    workloads: Sequence[str],
    batch_sizes: Sequence[int] | None,
    quick: bool,
) -> list[Run]:
    """The distinct runs of these experiments, in the order in which to measure them."""
    runs: list[Run] = []
    for name in dict.fromkeys(experiments):
        experiment = EXPERIMENTS[name]
        for workload in workloads or experiment.default_workloads(quick):
            inputs = PlanInputs(workload=workload, batch_sizes=batch_sizes, quick=quick)
            for system, settings in experiment.runs(inputs):
                run = Run(workload=workload, system=system, settings=settings)
                if run not in runs:
                    runs.append(run)
                runs[runs.index(run)].experiments.append(name)
    return runs


def select_systems(runs: Sequence[Run], systems: Sequence[str]) -> list[Run]:
    """The runs of the systems in `--systems`."""
    selected = set(systems)
    if "authors" in selected:
        selected.add("static")  # Its runs are planned as `static`: see `adapt_to_scheme`.
    return [run for run in runs if run.system in selected]


def adapt_to_scheme(runs: Sequence[Run], scheme: "DecodingScheme") -> list[Run]:
    """The runs that apply to a model with this decoding scheme.

    A block-causal model has one baseline, its authors' sampler, which takes the place of `static`.
    """
    if not scheme.is_block_causal:
        return list(runs)
    adapted = []
    for run in runs:
        if run.system in ("vanilla", "paper") or _has_unsupported_option(run, scheme):
            continue
        if run.system == "static":
            run = replace(run, system="authors")
        adapted.append(run)
    return adapted


def _has_unsupported_option(run: Run, scheme: "DecodingScheme") -> bool:
    return any(
        name in scheme.unsupported_options or f"{name}={value}" in scheme.unsupported_options
        for name, value in run.settings.items()
    )
