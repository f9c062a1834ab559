"""The results file. Users keep these files, so no key may change its name or its meaning."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict

FORMAT_VERSION = 1


class RequestRecord(TypedDict):
    """One request of a run. Times are in seconds from the start of the run."""

    prompt_tokens: int
    tokens: int  # Output tokens before the stop token.
    arrived: float
    started: float  # Its first forward pass. An online run can't see that, and stores null.
    first_token: float
    finished: float


class RunRecord(TypedDict, total=False):
    """One entry of the file's `runs`. Which keys it has depends on the kind of run."""

    # What was run. All but `model` and `repeat` are the fields of `experiments.Run`.
    model: str
    repeat: int
    workload: str
    system: str
    settings: dict[str, Any]
    experiments: list[str]

    # Every run but those of `host`.
    dtype: str
    seconds: float
    tokens: int  # Output tokens before the stop token, or holes filled.
    accuracy: float | None  # None if the workload has no answers.

    # Runs that generate text. An online run sees no forward passes.
    requests: list[RequestRecord]
    passes: Sequence[Sequence[int]]  # A `trace.PassSize` for each forward pass.
    most_rows: int  # The most requests in one forward pass.
    active_rows: float  # The mean number of unfinished requests in a pass that has a refresh.

    # Offline runs of the engine.
    flops: int
    peak_bytes: int

    # The experiments' own figures.
    product_flops_per_second: float  # speed: the device's matmul rate around the run.
    kv_tokens: int  # rq4: the cap on the KV cache.
    page_size: int  # rq4
    members: list[tuple[float, dict[int, str]]]  # timeline: see `trace.PassTrace`.
    pass_ms: float  # host: a whole forward pass.
    host_ms: float  # host: the part of it outside the model and the kernels.
    scheduler_ms: float  # host: the scheduler's part of that.
    requests_per_second: float  # online: the arrival rate.
    host_seconds: float  # estimate: the run's time outside the model and the kernels.

    # `infill` and `transformers`.
    passages: int
    request_passes: int  # Forward passes, summed over the requests.
    filled: list[int]  # The token id that each hole got.


def unused_path(folder: Path, stem: str, suffix: str) -> Path:
    """A path with this stem, which is numbered if a file has it already."""
    path = folder / f"{stem}{suffix}"
    num_taken = 0
    while path.exists():
        num_taken += 1
        path = folder / f"{stem}-{num_taken}{suffix}"
    return path


def load(path: Path) -> dict[str, Any]:
    try:
        results = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a results file: {error}") from None
    version = results.get("format_version") if isinstance(results, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version!r}, and this release reads {FORMAT_VERSION}"
        )
    return results


def save(path: Path, results: dict[str, Any]) -> None:
    """Replace the file atomically, so that an interrupt keeps every run that was saved before."""
    content = {"format_version": FORMAT_VERSION} | results
    text = json.dumps(content, separators=(",", ":"), default=str)  # The flags include paths.
    partial_file = path.with_suffix(".part")
    partial_file.write_text(text + "\n")
    partial_file.replace(path)
