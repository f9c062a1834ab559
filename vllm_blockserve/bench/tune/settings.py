"""The settings of a sweep, and the two forms in which a user pastes one."""

import itertools
import json
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vllm_blockserve.bench.labels import settings_label
from vllm_blockserve.bench.tune.arguments import DEFAULT_REFRESH_INTERVALS, DEFAULT_THRESHOLDS
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import (
    CONFIG_KEY,
    REQUEST_OPTION_SPECS,
    RequestOptions,
    parse_request_options,
    parse_server_options,
)
from vllm_blockserve.decoding.values import normalize_name

MAX_SETTINGS = 256
BASELINE_LABEL = "one token a pass"
# Every setting chooses its own rule, so these are never taken from the engine's defaults.
RULE_OPTIONS = {"rule"} | {
    name for name, spec in REQUEST_OPTION_SPECS.items() if spec.only_for_rules
}

Options = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Setting:
    label: str
    # What each request sends: the swept options, and the others that --engine-args gave.
    options: Options


@dataclass(frozen=True)
class SweepPlan:
    baseline: Setting
    candidates: list[Setting]
    notes: list[str]  # Which option is not swept, and why.

    @property
    def settings(self) -> list[Setting]:
        return [self.baseline, *self.candidates]


def plan_sweep(
    spec: ModelSpec,
    family_defaults: RequestOptions,
    additional_config: Any = None,
    thresholds: Sequence[float] | None = None,
    block_lengths: Sequence[int] | None = None,
    refresh_intervals: Sequence[int] | None = None,
) -> SweepPlan:
    """Every combination of the values. Raises if the model would reject one."""
    defaults = parse_server_options(additional_config, family_defaults).defaults
    block_length = defaults.block_length
    nearby_block_lengths = [max(block_length // 2, 1), block_length, 2 * block_length]
    axes: dict[str, Sequence[float]] = {
        "threshold": thresholds or [*DEFAULT_THRESHOLDS, defaults.threshold],
        "block_length": block_lengths or nearby_block_lengths,
    }
    baseline_options = _one_token_a_pass(spec, defaults) | {"block_length": block_length}

    notes = []
    if reason := _why_no_refresh_interval(spec, defaults):
        notes.append(f"refresh_interval is not swept for {spec.title}: {reason}.")
    else:
        default_intervals = [*DEFAULT_REFRESH_INTERVALS, defaults.refresh_interval]
        axes["refresh_interval"] = refresh_intervals or default_intervals
        baseline_options["refresh_interval"] = 1

    shared = _other_given_options(defaults, family_defaults)
    if defaults.rule != "threshold":
        shared["rule"] = "threshold"
    baseline = Setting(label=BASELINE_LABEL, options=shared | baseline_options)
    candidates = [
        Setting(label=settings_label(swept), options=shared | swept)
        for swept in _combinations(axes)
        if shared | swept != baseline.options
    ]
    if not candidates:
        raise ValueError(f"the only setting is {BASELINE_LABEL} itself; give other --thresholds")
    plan = SweepPlan(baseline=baseline, candidates=candidates, notes=notes)
    for setting in plan.settings:
        spec.validate_options(parse_request_options(setting.options, defaults))
    return plan


def _one_token_a_pass(spec: ModelSpec, defaults: RequestOptions) -> Options:
    if "rule=quota" in spec.scheme.unsupported_options:
        assert spec.strict_threshold  # Otherwise several masks could reach a confidence of 1.
        return {"threshold": 1.0}
    if defaults.steps:
        return {"rule": "quota", "steps": defaults.block_length}
    return {"rule": "quota"}


def _why_no_refresh_interval(spec: ModelSpec, defaults: RequestOptions) -> str | None:
    if defaults.cache == "none":
        return "under cache=none every pass is a refresh"
    return spec.scheme.unsupported_options.get("refresh_interval")


def _other_given_options(defaults: RequestOptions, family_defaults: RequestOptions) -> Options:
    """The user's defaults that affect a reply. With them, a setting holds on any server."""
    options = {}
    for name, spec in REQUEST_OPTION_SPECS.items():
        value = getattr(defaults, name)
        has_no_effect = spec.requires and getattr(defaults, spec.requires) is None
        if value != getattr(family_defaults, name) and not (name in RULE_OPTIONS or has_no_effect):
            options[name] = value
    return options


def _combinations(axes: dict[str, Sequence[float]]) -> list[Options]:
    distinct_values = [sorted(set(values)) for values in axes.values()]
    num_settings = math.prod(map(len, distinct_values))
    if num_settings > MAX_SETTINGS:
        raise ValueError(
            f"the values make {num_settings} settings, and the limit is {MAX_SETTINGS}; give fewer "
            "--thresholds, --block-lengths or --refresh-intervals"
        )
    return [dict(zip(axes, values)) for values in itertools.product(*distinct_values)]


def as_request_field(setting: Setting) -> str:
    """The setting as a field of a request's JSON body."""
    return f'"vllm_xargs": {json.dumps(setting.options)}'


def as_server_flag(setting: Setting, additional_config: dict[str, Any] | None) -> str:
    """The setting as a flag of `vllm serve`, quoted for a shell.

    vLLM takes one --additional-config, so the flag keeps what the user's own has.
    """
    config = dict(additional_config or {})
    given = {normalize_name(key): value for key, value in (config.get(CONFIG_KEY) or {}).items()}
    kept = {name: value for name, value in given.items() if name not in RULE_OPTIONS}
    config[CONFIG_KEY] = kept | setting.options
    return f"--additional-config {shlex.quote(json.dumps(config))}"
