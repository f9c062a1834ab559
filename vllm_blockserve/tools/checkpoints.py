"""The MODEL argument of the `blockserve` commands.

It is a folder, a Hugging Face name, or a packaged toy. A toy's name may carry a variant, as in
`toy-llada:mid` or `toy-llada:mid-int8`: the toy grown to a larger *shape* for timing, with the same
replies, and perhaps quantized. A variant is built on first use, and cached.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

from vllm_blockserve.toy import TOYS

INT8_SUFFIX = "-int8"
TOYS_BY_NAME = {folder.name: folder for folder in TOYS.values()}
# The engine arguments that take a Hugging Face name as well as a path, with their other values.
HUB_ARGS = {
    "tokenizer": (),
    "hf_config_path": (),
    "model_weights": (),
    "generation_config": ("auto", "vllm"),
}


def is_local(model: str) -> bool:
    """Whether the model can be loaded without a download."""
    name, _, _ = model.partition(":")
    return Path(model).is_dir() or name in TOYS_BY_NAME


def are_engine_args_local(engine_args: dict[str, Any]) -> bool:
    """Whether the engine arguments call for no download of their own."""
    if engine_args.get("trust_remote_code"):
        return False  # A local checkpoint's `auto_map` may name code on the hub.
    for name, other_values in HUB_ARGS.items():
        value = engine_args.get(name)
        if value and value not in other_values and not Path(str(value)).exists():
            return False
    return True


def resolve(model: str) -> str:
    """The folder or Hugging Face name to give vLLM."""
    name, _, variant = model.partition(":")
    if Path(model).is_dir() or name not in TOYS_BY_NAME:
        return model
    toy = TOYS_BY_NAME[name]
    if not variant:
        return str(toy)
    return str(_get_variant(toy, variant))


def _get_variant(toy: Path, variant: str) -> Path:
    # `grow` and `quantize` import torch, which `blockserve --help` should not wait for.
    from vllm_blockserve.toy.grow import SHAPE_NAMES, grow

    shape_name = variant.removesuffix(INT8_SUFFIX)
    if shape_name not in SHAPE_NAMES:
        raise ValueError(
            f"{variant!r} is not a shape of the toys; use one of {', '.join(SHAPE_NAMES)}, "
            f"alone or with {INT8_SUFFIX}"
        )

    folder = _cache_folder() / f"{toy.name}-{variant}"
    if folder.exists():
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    # Build it under another name, so that an interrupted run leaves no partial checkpoint.
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        unfinished = Path(scratch) / "model"
        if variant.endswith(INT8_SUFFIX):
            from vllm_blockserve.toy.quantize import quantize

            quantize(_get_variant(toy, shape_name), unfinished, "W8A8")
        else:
            grow(toy, unfinished, shape_name)
        unfinished.rename(folder)
    return folder


def _cache_folder() -> Path:
    cache_home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(cache_home) / "vllm-blockserve"
