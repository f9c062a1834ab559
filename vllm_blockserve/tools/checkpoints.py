"""The MODEL argument of our commands: a folder, a Hugging Face name, or a toy such as `toy-llada:mid`."""

import os
import tempfile
from pathlib import Path

from vllm_blockserve.toy import TOYS


def is_local(model: str) -> bool:
    return Path(model).is_dir() or _toy(model) is not None


def checkpoint_folder(model: str) -> Path:
    if Path(model).is_dir():
        return Path(model)
    if (toy := _toy(model)) is None:
        from huggingface_hub import snapshot_download

        return Path(snapshot_download(model, allow_patterns=["*.json", "*.safetensors", "*.txt", "*.jinja"]))
    _, _, shape = model.partition(":")
    return _grown(toy, shape) if shape else toy


def _toy(model: str) -> Path | None:
    return next((folder for folder in TOYS.values() if folder.name == model.partition(":")[0]), None)


def _grown(toy: Path, shape: str) -> Path:
    from vllm_blockserve.toy.grow import SHAPE_NAMES, grow

    if shape not in SHAPE_NAMES:
        raise ValueError(f"{shape!r} is not a shape of the toys; use one of {', '.join(SHAPE_NAMES)}")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vllm-blockserve"
    folder = cache / f"{toy.name}-{shape}"
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:  # An interrupted run leaves no half of a model.
            grow(toy, Path(scratch) / "model", shape)
            (Path(scratch) / "model").rename(folder)
    return folder
