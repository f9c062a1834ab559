"""Request and server options, and how they are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from vllm_blockserve.decoding import spelling
from vllm_blockserve.decoding.values import (
    MAX_COUNT,
    choice,
    either,
    number,
    plain,
    switch,
    token_ids,
)

CONFIG_KEY = "blockserve"
MAX_FACTOR = 1000
MAX_GUIDANCE = 100
MAX_SAMPLES = 16_384
MAX_POST_STEPS = 1024
MAX_WAIT = 86_400
MAX_DRAFTS = 7
MAX_EXTRA_ARGS = 256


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
    sub_block_length: int | None = None
    sub_block_cache: bool = False
    editing_threshold: float | None = None
    max_post_steps: int = 16
    guidance: float = 0.0
    end_tokens: str = "plain"
    confidence_top_p: float | None = None
    confidence_top_k: int | None = None
    template: tuple[int, ...] | None = None
    continuation: tuple[int, ...] | None = None
    samples: int = 128
    decode_order: bool = False
    watch: bool = False


DEFAULT_OPTIONS = RequestOptions()


@dataclass(frozen=True, slots=True)
class ServerOptions:
    policy: str = "step"
    sort: bool = True
    max_wait: float = 30.0
    kernels: str = "auto"
    drafts: int | Literal["auto"] = "auto"
    defaults: RequestOptions = field(default=DEFAULT_OPTIONS)


COUNT = number(1, MAX_COUNT, whole=True)
REQUEST_OPTION_SPECS: dict[str, Callable[[Any], Any]] = {
    "block_length": COUNT,
    "rule": choice("threshold", "quota", "factor", "dream"),
    "threshold": number(0, 1),
    "steps": COUNT,
    "factor": number(0, MAX_FACTOR),
    "suffix": either("full", number(0, MAX_COUNT, whole=True)),
    "cache": choice("dual", "prefix", "none"),
    "confidence": choice("probability", "margin", "entropy"),
    "refresh_interval": COUNT,
    "sub_block_length": COUNT,
    "sub_block_cache": switch,
    "editing_threshold": number(0, 1),
    "max_post_steps": number(0, MAX_POST_STEPS, whole=True),
    "guidance": number(0, MAX_GUIDANCE),
    "end_tokens": choice("plain", "never", "last"),
    "confidence_top_p": number(0, 1),
    "confidence_top_k": number(0, MAX_COUNT, whole=True),
    "template": token_ids,
    "continuation": token_ids,
    "samples": number(1, MAX_SAMPLES, whole=True),
    "decode_order": switch,
    "watch": switch,
}
SERVER_OPTION_SPECS: dict[str, Callable[[Any], Any]] = {
    "policy": choice("step", "cycle"),
    "sort": switch,
    "max_wait": number(0, MAX_WAIT),
    "kernels": choice("auto", "triton", "torch"),
    "drafts": either("auto", number(0, MAX_DRAFTS, whole=True)),
}
OPTION_SPECS = REQUEST_OPTION_SPECS | SERVER_OPTION_SPECS
NO_DEFAULT = ("template", "continuation", "decode_order", "watch")
RULES_READING = {
    "threshold": ("threshold",),
    "steps": ("quota", "dream"),
    "factor": ("factor",),
    "confidence_top_p": ("dream",),
    "confidence_top_k": ("dream",),
}
NEEDS = {"samples": "continuation", "max_post_steps": "editing_threshold"}
NO_CACHE_OPTIONS: dict[str, Any] = {"cache": "none", "suffix": "full", "refresh_interval": 1}


def foreign_keys(extra_args: Mapping[str, Any] | None) -> list[str]:
    """The keys of a request's `extra_args` that are not ours."""
    return [key for key in extra_args or {} if plain(key) not in OPTION_SPECS]


def parse_request_options(
    extra_args: Mapping[str, Any] | None, defaults: RequestOptions
) -> RequestOptions:
    if not extra_args:
        return defaults
    if len(extra_args) > MAX_EXTRA_ARGS:
        message = (
            f"vllm_xargs (extra_args) has {len(extra_args)} keys, and the limit is {MAX_EXTRA_ARGS}"
        )
        raise OptionError("vllm_xargs", message)
    for key in foreign_keys(extra_args):
        if plain(key) == CONFIG_KEY:
            raise OptionError(
                key,
                f"a request's options go directly in vllm_xargs or extra_args, not under {key!r}",
            )
        if advice := spelling.advice(key, OPTION_SPECS, cutoff=0.75):
            raise OptionError(key, f"{key!r:.80} is not an option; {advice}")
    values = _read(extra_args)
    for name in values.keys() & SERVER_OPTION_SPECS.keys():
        raise OptionError(
            name, f"{name} is a server option; set it in --additional-config, not in a request"
        )
    options = replace(defaults, **values)
    _refuse_idle(values, options)
    if "steps" not in values and (steps := options.steps) is not None:
        if (options.rule == "dream") != (
            defaults.rule == "dream"
        ):  # One counts for a block, one for the answer.
            options = replace(options, steps=None)
        elif options.rule != "dream":
            options = replace(options, steps=min(steps, options.block_length))
    return options


def parse_server_options(
    additional_config: Any, family_defaults: RequestOptions = DEFAULT_OPTIONS
) -> ServerOptions:
    config = additional_config if isinstance(additional_config, Mapping) else {}
    for key in config.keys() - {CONFIG_KEY}:
        if plain(key) in OPTION_SPECS or spelling.nearest(key, [CONFIG_KEY], cutoff=0.75):
            raise OptionError(
                key, f"--additional-config has {key!r}; our options go under the key {CONFIG_KEY!r}"
            )
    given = config.get(CONFIG_KEY) or {}
    if not isinstance(given, Mapping):
        raise OptionError(
            CONFIG_KEY, f'{CONFIG_KEY}={given!r} must be an object, such as {{"policy": "cycle"}}'
        )
    for key in foreign_keys(given):
        advice = (
            spelling.advice(key, OPTION_SPECS, cutoff=0.6)
            or f"the options are {', '.join(OPTION_SPECS)}"
        )
        raise OptionError(key, f"{key!r} is not a blockserve option; {advice}")
    values = _read(given)
    for name in values.keys() & NO_DEFAULT:
        raise OptionError(
            name, f"{name} belongs to one request, and has no default; send it in vllm_xargs"
        )
    defaults = {
        option.name: values.pop(option.name)
        for option in fields(RequestOptions)
        if option.name in values
    }
    options = ServerOptions(**values, defaults=replace(family_defaults, **defaults))
    if values.get("sort") and options.policy != "cycle":
        raise OptionError(
            "sort", "sort=true has no effect under policy='step'; set policy='cycle' or drop it"
        )
    return options


def with_implied_options(options: RequestOptions, max_tokens: int) -> RequestOptions:
    """The options with those that a continuation, a template or Dream's rule implies."""
    if options.continuation:
        return replace(options, **NO_CACHE_OPTIONS)
    if options.rule == "dream":
        return replace(
            options, block_length=len(options.template or ()) or max_tokens, **NO_CACHE_OPTIONS
        )
    return replace(options, suffix="full") if options.template else options


def _read(given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the options that are ours, by their plain names."""
    values = {}
    for key, value in given.items():
        name = plain(key)
        if name not in OPTION_SPECS or value is None:
            continue
        if name in values:
            raise OptionError(name, f"{name} is given twice, in different letter cases; keep one")
        try:
            values[name] = OPTION_SPECS[name](value)
        except ValueError as wanted:
            raise OptionError(
                name, f"{name}={value!r:.80} is not valid; it must be {wanted}"
            ) from None
    return values


def _refuse_idle(given: dict[str, Any], options: RequestOptions) -> None:
    """Refuse an option that the others leave with no effect."""
    for name, value in given.items():
        if options.continuation and name not in ("continuation", "samples", "guidance"):
            why = "on the score of a continuation; drop it"
        elif options.rule not in (rules := RULES_READING.get(name, (options.rule,))):
            why = f"under rule={options.rule!r}; set rule={rules[0]!r} or drop it"
        elif name in NEEDS and getattr(options, NEEDS[name]) is None:
            why = f"without {NEEDS[name]}; set that or drop it"
        elif options.rule == "dream" and name in ("block_length", *NO_CACHE_OPTIONS):
            why = "under rule='dream', which computes the whole answer as one block; drop it"
        elif options.template and name == "suffix" and value != "full":
            why = "with a template, which every pass sees whole; drop it"
        else:
            continue
        raise OptionError(name, f"{name}={value!r:.80} has no effect {why}")
