"""How progress lines, tables and plots name a run and print its speed."""

from vllm_blockserve.bench.experiments import Settings
from vllm_blockserve.bench.results import RunRecord

# What to show for the settings whose stored names don't explain themselves.
SETTING_LABELS = {
    "seats": "max_num_seqs",
    "times": "copies",
    "at_least": "min_requests",
    "memory_of_static_rows": "static_batch",
}


def settings_label(settings: Settings) -> str:
    return " ".join(f"{SETTING_LABELS.get(name, name)}={value}" for name, value in settings.items())


def run_label(system: str, settings: Settings) -> str:
    """For example, "static batch=4"."""
    return f"{system} {settings_label(settings)}".strip()


def infill_label(run: RunRecord, baseline: RunRecord) -> str:
    """The settings in which a run of `infill` differs from its baseline."""
    # `rule` and `seats` change only together with a setting that says more.
    changes = [
        f"{name}={value}"
        for name, value in run["settings"].items()
        if value != baseline["settings"].get(name) and name not in ("rule", "seats")
    ]
    return ", ".join(changes) or "baseline: cache=none, one token a pass"


def format_throughput(tokens_per_second: float, num_decimals: int = 1) -> str:
    """Small values keep two significant digits, since a large model on a CPU is far below 1."""
    if tokens_per_second < 1:
        return f"{tokens_per_second:.2g}"
    if tokens_per_second < 10:
        return f"{tokens_per_second:.1f}"
    return f"{tokens_per_second:.{num_decimals}f}"
