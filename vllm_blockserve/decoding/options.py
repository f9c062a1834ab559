"""Request and server options: how they are read, and what is refused."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

CONFIG_KEY = "blockserve"
MAX_FACTOR = 1000
MAX_COUNT = 1_000_000
MAX_WAIT = 86_400
# Other samplers' words for our options, which no likeness of spelling would find.
SYNONYMS = {
    "block_size": "block_length",
    "gen_length": "max_tokens",
    "remasking": "rule",
    "alg": "rule",
    "use_cache": "cache",
    "dual_cache": "cache",
    "num_steps": "steps",
    "diffusion_steps": "steps",
    "confidence_threshold": "threshold",
}
RULE_READING = {"threshold": "threshold", "steps": "quota", "factor": "factor"}


class OptionError(ValueError):
    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


@dataclass(frozen=True, slots=True)
class RequestOptions:
    block_length: int = 32
    rule: str = "threshold"
    threshold: float = 0.9
    steps: int | None = None
    factor: float = 1.0
    suffix: int | Literal["full"] = 0
    cache: str = "dual"
    confidence: str = "probability"
    refresh_interval: int = 1


@dataclass(frozen=True, slots=True)
class ServerOptions:
    policy: str = "step"
    sort: bool = True
    max_wait: float = 30.0
    kernels: str = "auto"
    defaults: RequestOptions = field(default_factory=RequestOptions)


def _number(low: float, high: float, whole: bool = False) -> Callable[[Any], float]:
    def read(value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not low <= number <= high or (whole and not number.is_integer()):
            raise ValueError(f"a {'whole ' * whole}number from {low} to {high}")
        return int(number) if whole else number

    return read


def _choice(*choices: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if not isinstance(value, str) or _plain(value) not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return _plain(value)

    return read


def _suffix(value: Any) -> float | str:
    try:
        return "full" if _plain(value) == "full" else _number(0, MAX_COUNT, whole=True)(value)
    except ValueError as wanted:
        raise ValueError(f"'full' or {wanted}") from None


def _switch(value: Any) -> bool:
    if _plain(value) not in ("true", "false", "1", "0"):
        raise ValueError("true or false")
    return _plain(value) in ("true", "1")


def _plain(word: Any) -> str:
    return str(word).strip().lower()


REQUEST_READERS: dict[str, Callable[[Any], Any]] = {
    "block_length": _number(1, MAX_COUNT, whole=True),
    "rule": _choice("threshold", "quota", "factor"),
    "threshold": _number(0, 1),
    "steps": _number(1, MAX_COUNT, whole=True),
    "factor": _number(0, MAX_FACTOR),
    "suffix": _suffix,
    "cache": _choice("dual", "prefix", "none"),
    "confidence": _choice("probability", "margin", "entropy"),
    "refresh_interval": _number(1, MAX_COUNT, whole=True),
}
SERVER_READERS: dict[str, Callable[[Any], Any]] = {
    "policy": _choice("step", "cycle"),
    "sort": _switch,
    "max_wait": _number(0, MAX_WAIT),
    "kernels": _choice("auto", "triton", "torch"),
}
READERS = REQUEST_READERS | SERVER_READERS


def _read(given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the options that are ours, by their plain names."""
    values = {}
    for key, value in given.items():
        name = _plain(key)
        if name not in READERS or value is None:
            continue
        if name in values:
            raise OptionError(name, f"{name} is given twice, in different letter cases; keep one")
        try:
            values[name] = READERS[name](value)
        except ValueError as wanted:
            raise OptionError(name, f"{name}={value!r:.80} is not valid; it must be {wanted}") from None
    return values


def _nearest(key: str, names: list[str], cutoff: float) -> str | None:
    name = _plain(key)[:80]
    return SYNONYMS.get(name) or next(iter(difflib.get_close_matches(name, names, 1, cutoff)), None)


def foreign_keys(extra_args: Mapping[str, Any] | None) -> list[str]:
    """The keys of a request's `extra_args` that are not ours."""
    return [key for key in extra_args or {} if _plain(key) not in READERS]


def in_plain_types(extra_args: Mapping[str, Any]) -> dict[str, Any]:
    """The same arguments, with ours in types that are sure to reach the engine's process as they left."""
    return {key: extra_args[key] for key in foreign_keys(extra_args)} | _read(extra_args)


def read_request_options(extra_args: Mapping[str, Any] | None, defaults: RequestOptions) -> RequestOptions:
    if not extra_args:
        return defaults
    for key in foreign_keys(extra_args):
        if _plain(key) == CONFIG_KEY:
            raise OptionError(key, f"a request's options go directly in vllm_xargs or extra_args, not under {key!r}")
        if meant := _nearest(key, list(READERS), cutoff=0.75):
            raise OptionError(key, f"{key!r} is not an option; did you mean {meant!r}?")
    values = _read(extra_args)
    for name in values.keys() & SERVER_READERS.keys():
        raise OptionError(name, f"{name} is a server option; set it in --additional-config, not in a request")
    options = replace(defaults, **values)
    for name, rule in RULE_READING.items():
        if name in values and options.rule != rule:
            raise OptionError(
                name, f"{name}={values[name]} has no effect under rule={options.rule!r}; set rule={rule!r} or drop it"
            )
    if "steps" not in values and options.steps is not None:
        options = replace(options, steps=min(options.steps, options.block_length))
    return options


def read_server_options(additional_config: Any) -> ServerOptions:
    config = additional_config if isinstance(additional_config, Mapping) else {}
    for key in config.keys() - {CONFIG_KEY}:
        if _plain(key) in READERS or difflib.get_close_matches(_plain(key), [CONFIG_KEY], cutoff=0.75):
            raise OptionError(key, f"--additional-config has {key!r}; our options go under the key {CONFIG_KEY!r}")
    given = config.get(CONFIG_KEY) or {}
    if not isinstance(given, Mapping):
        raise OptionError(CONFIG_KEY, f'{CONFIG_KEY}={given!r} must be an object, such as {{"policy": "cycle"}}')
    for key in foreign_keys(given):
        meant = _nearest(key, list(READERS), cutoff=0.6)
        advice = f"did you mean {meant!r}?" if meant else f"the options are {', '.join(READERS)}"
        raise OptionError(key, f"{key!r} is not a blockserve option; {advice}")
    values = _read(given)
    defaults = {option.name: values.pop(option.name) for option in fields(RequestOptions) if option.name in values}
    options = ServerOptions(**values, defaults=RequestOptions(**defaults))
    if values.get("sort") and options.policy != "cycle":
        raise OptionError("sort", "sort=true has no effect under policy='step'; set policy='cycle' or drop it")
    return options


def check_options(options: RequestOptions, max_model_len: int, logit_shift: int) -> None:
    """Refuse options that clash with each other or with the model."""
    length, steps = options.block_length, options.steps
    if length > max_model_len:
        raise OptionError(
            "block_length",
            f"block_length={length} is above max_model_len ({max_model_len}); lower it or raise --max-model-len",
        )
    if steps is not None and steps > length:
        raise OptionError(
            "steps", f"steps={steps} is above block_length ({length}); it counts the passes of one block, so lower it"
        )
    if options.rule == "quota" and logit_shift and steps == 1 and length > 1:
        raise OptionError("steps", "steps=1 is below 2, the least for Dream, whose first pass fixes one position")
    if options.confidence == "entropy" and options.rule != "quota":
        raise OptionError(
            "confidence", f"confidence='entropy' is no probability, so it needs rule='quota', not {options.rule!r}"
        )
    if options.refresh_interval > 1 and options.cache == "none":
        raise OptionError(
            "refresh_interval",
            f"refresh_interval={options.refresh_interval} reuses KV, which cache='none' forbids; set it to 1",
        )
