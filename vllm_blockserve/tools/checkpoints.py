"""The MODEL argument of our commands: a folder, a Hugging Face name, or a toy such as `toy-llada:mid`."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from vllm_blockserve.toy import TOYS

INT8 = "-int8"


def is_local(model: str) -> bool:
    return Path(model).is_dir() or _toy(model) is not None


def resolve(model: str) -> str:
    """What to give vLLM, which fetches a Hugging Face name itself."""
    if Path(model).is_dir() or (toy := _toy(model)) is None:
        return model
    _, _, shape = model.partition(":")
    return str(_shaped(toy, shape) if shape else toy)


def _toy(model: str) -> Path | None:
    return next(
        (folder for folder in TOYS.values() if folder.name == model.partition(":")[0]), None
    )


def _shaped(toy: Path, shape: str) -> Path:
    from vllm_blockserve.toy.grow import SHAPE_NAMES, grow

    if shape.removesuffix(INT8) not in SHAPE_NAMES:
        raise ValueError(
            f"{shape!r} is not a shape of the toys; use one of {', '.join(SHAPE_NAMES)}, alone or with {INT8}"
        )
    if not shape.endswith(INT8):
        return _cached(f"{toy.name}-{shape}", lambda out: grow(toy, out, shape))
    from vllm_blockserve.toy.quantize import quantize

    return _cached(
        f"{toy.name}-{shape}",
        lambda out: quantize(_shaped(toy, shape.removesuffix(INT8)), out, "W8A8"),
    )


def _cached(name: str, make: Callable[[Path], None]) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vllm-blockserve"
    if not (cache / name).exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            dir=cache
        ) as scratch:  # An interrupted run leaves no half of a model.
            make(Path(scratch) / "model")
            (Path(scratch) / "model").rename(cache / name)
    return cache / name
