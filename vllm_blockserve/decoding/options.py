"""The request and server options, each declared once, and the functions that parse them.

`vllm serve --help=blockserve` is built from these declarations, and a test compares the tables in
docs/reference/options.md with them. Which options a model takes depends on its decoding scheme:
see `unsupported_options` in `schemes.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import ValidationError

from vllm_blockserve.decoding import spelling
from vllm_blockserve.decoding.values import collect_specs, normalize_name, option

CONFIG_KEY = "blockserve"  # The key in --additional-config that holds the server options.
MAX_COUNT = 1_000_000  # For counts of tokens. `ModelSpec` applies the model's own, lower limits.
MAX_DRAFTS = 7
MAX_EXTRA_ARGS = 256


class OptionError(ValueError):
    """A rejected option. Its `name` becomes the `param` of an HTTP error."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


@dataclass(frozen=True, slots=True)
class RequestOptions:
    """How one request is decoded. Values are validated when they are parsed, not here."""

    block_length: int = option(
        32,
        bounds=(1, MAX_COUNT),
        help="How many tokens are denoised together. At most `max_model_len` and the token budget.",
        suggest_for=(
            "block_size",
            "bd_size",
            "dllm_block_length",
            "diffusion_block_length",
            "diffusion_canvas_length",
        ),
    )
    rule: Literal["threshold", "quota", "factor", "dream"] = option(
        "threshold",
        help="The unmasking rule: which masks a step unmasks. `dream` is Dream's own sampler.",
        suggest_for=(
            "remasking",
            "remasking_strategy",
            "alg",
            "algorithm",
            "unmasking_strategy",
            "dllm_unmasking_strategy",
            "dllm_algorithm",
            "diffusion_algorithm",
            "parallel_decoding",
        ),
    )
    threshold: float = option(
        0.9,
        bounds=(0, 1),
        help="Unmask every position that is this confident, and always the most confident one.",
        only_for_rules=("threshold",),
        suggest_for=("confidence_threshold", "dynamic_threshold", "dllm_confidence_threshold"),
    )
    steps: int | None = option(
        None,
        bounds=(1, MAX_COUNT),
        help="Under `quota`, the steps for each block: at most `block_length`, the default. Under "
        "`dream`, the steps for the whole reply: by default `max_tokens`.",
        only_for_rules=("quota", "dream"),
        suggest_for=(
            "num_steps",
            "diffusion_steps",
            "denoising_steps",
            "n_steps",
            "steps_per_block",
            "denoising_steps_per_block",
            "dllm_denoising_steps",
            "diffusion_max_steps",
        ),
    )
    factor: float = option(
        1.0,
        bounds=(0, 1000),
        help="Unmask in order of confidence, while the n-th has at least `1 - factor / (n + 1)`.",
        only_for_rules=("factor",),
    )
    suffix: Literal["full"] | int = option(
        0,
        bounds=(0, MAX_COUNT),
        help="How many masks the model sees after the current block. `full` reaches to "
        "`max_tokens`, rounded up to whole blocks.",
        can_be_off=True,
    )
    cache: Literal["dual", "prefix", "none"] = option(
        "dual",
        help="What a block's steps compute after its first: the block (`dual`), the block and the "
        "suffix (`prefix`), or the whole sequence (`none`).",
        suggest_for=("use_cache", "dual_cache"),
    )
    confidence: Literal["probability", "margin", "entropy"] = option(
        "probability",
        help="The confidence metric: the proposed token's probability, the highest probability "
        "less the second, or negative entropy (under `quota` and `dream` only).",
        suggest_for=("margin_confidence", "neg_entropy"),
    )
    refresh_interval: int = option(
        1,
        bounds=(1, MAX_COUNT),
        help="Only every n-th block recomputes the whole sequence. Above 1 this is approximate, "
        "and a preemption can change the reply.",
    )
    sub_block_length: int | None = option(
        None,
        bounds=(1, MAX_COUNT),
        help="A block is unmasked from the left, in sub-blocks of this size. It must divide "
        "`block_length`. By default 8 if that does, or else the whole block.",
        suggest_for=("small_block_size", "sub_block_size"),
    )
    sub_block_cache: bool = option(
        False,
        help="Most steps compute only the current sub-block. This is approximate, and a "
        "reset of running requests can change the reply.",
        suggest_for=("use_block_cache",),
    )
    editing_threshold: float | None = option(
        None,
        bounds=(0, 1),
        help="A step also replaces an unmasked token if its new proposal is more confident than "
        "this. The reply then streams in whole blocks.",
        can_be_off=True,
        off_value=None,
        suggest_for=("edit_threshold",),
    )
    max_post_steps: int = option(
        16,
        bounds=(0, 1024),
        help="The most editing steps for a block that has no mask left.",
        can_be_off=True,
        requires="editing_threshold",
        suggest_for=("max_post_edit_steps",),
    )
    guidance: float = option(
        0.0,
        bounds=(0, 100),
        help="The scale of classifier-free guidance. Each step also computes the sequence with "
        "its prompt masked.",
        can_be_off=True,
        affects_scoring=True,
        suggest_for=("cfg", "cfg_scale", "guidance_scale"),
    )
    end_tokens: Literal["plain", "never", "last"] = option(
        "plain",
        help="`never` bans end-of-text. `last` unmasks end-of-text and end-of-turn after all "
        "other tokens, and leaves their logits out of every confidence.",
        suggest_for=("logits_eos_inf", "confidence_eos_eot_inf", "eos_penalty"),
    )
    confidence_top_p: float | None = option(
        None,
        bounds=(0, 1),
        help="The top-p filter for confidences, also at temperature 0. By default `top_p`.",
        only_for_rules=("dream",),
    )
    confidence_top_k: int | None = option(
        None,
        bounds=(0, MAX_COUNT),
        help="The top-k filter for confidences, also at temperature 0. By default `top_k`.",
        can_be_off=True,
        only_for_rules=("dream",),
    )
    template: tuple[int, ...] | None = option(
        None,
        bounds=(1, MAX_COUNT),
        help="The reply, with a mask for each token to fill in. It may also be sent as text.",
        suggest_for=("diffusion_seed_canvas", "diffusion_pinned"),
        per_request_only=True,
    )
    continuation: tuple[int, ...] | None = option(
        None,
        bounds=(1, MAX_COUNT),
        help="Score these tokens. Their logprobs add up to an estimate of their log-likelihood.",
        affects_scoring=True,
        per_request_only=True,
    )
    samples: int = option(
        128,
        bounds=(1, 16_384),
        help="The number of Monte Carlo samples for that estimate, each a forward pass.",
        requires="continuation",
        affects_scoring=True,
        suggest_for=("mc_num", "num_samples", "n_samples"),
    )
    decode_order: bool = option(
        False,
        help="Also return, for each token, the step that unmasked it.",
        suggest_for=("output_history", "decoding_order"),
        per_request_only=True,
    )
    watch: bool = option(
        False,
        help="Also stream the current block, masks included, after each pass.",
        per_request_only=True,
    )


DEFAULT_OPTIONS = RequestOptions()


@dataclass(frozen=True, slots=True)
class ServerOptions:
    """The engine's settings, from --additional-config."""

    policy: Literal["step", "cycle"] = option(
        "step",
        help="The scheduling policy. `step` admits requests at every pass. `cycle` is the paper's "
        "block-cycle scheduler.",
    )
    sort: bool = option(
        True,
        help="Under `cycle`, order the queue by prompt length. `step` orders it by arrival.",
    )
    max_wait: float = option(
        30.0,
        bounds=(0, 86_400),
        help="A request that has waited this many seconds goes ahead of the others.",
    )
    kernels: Literal["auto", "triton", "torch"] = option(
        "auto",
        help="`auto` uses Triton on a GPU, and PyTorch for a kernel that fails its start-up "
        "check. Under `triton` such a failure is an error.",
    )
    drafts: Literal["auto"] | int = option(
        "auto",
        bounds=(0, MAX_DRAFTS),
        help="The most drafts for a request in one pass. `auto` drafts only into the spare "
        "capacity that it measures at start-up.",
    )
    defaults: RequestOptions = DEFAULT_OPTIONS  # For the options that a request leaves out.


REQUEST_OPTION_SPECS = collect_specs(RequestOptions)
SERVER_OPTION_SPECS = collect_specs(ServerOptions, server_only=True)
OPTION_SPECS = REQUEST_OPTION_SPECS | SERVER_OPTION_SPECS

# With these, every pass computes the whole sequence.
NO_CACHE_OPTIONS: dict[str, Any] = {"cache": "none", "suffix": "full", "refresh_interval": 1}


def with_implied_options(options: RequestOptions, max_tokens: int) -> RequestOptions:
    """Add the options that a continuation, a template or Dream's rule implies."""
    if options.continuation:
        return replace(options, **NO_CACHE_OPTIONS)
    if options.rule == "dream":
        output_len = len(options.template) if options.template else max_tokens
        return replace(options, block_length=output_len, **NO_CACHE_OPTIONS)
    if options.template:
        return replace(options, suffix="full")
    return options


def where_to_set(name: str) -> str:
    """The flag that sets an option, in vLLM's dotted form, or else its field in a request."""
    if OPTION_SPECS[name].per_request_only:
        return f"vllm_xargs.{name}"
    return f"--additional-config.{CONFIG_KEY}.{name}"


def unknown_keys(extra_args: Mapping[str, Any] | None) -> list[str]:
    """The keys that name no option. They may be another plugin's."""
    return [key for key in extra_args or {} if normalize_name(key) not in OPTION_SPECS]


def parse_request_options(
    extra_args: Mapping[str, Any] | None, defaults: RequestOptions, is_constrained: bool = False
) -> RequestOptions:
    """Apply a request's `extra_args` to the server's defaults.

    `is_constrained` says that it has a grammar or bad words, which switch default editing off.
    """
    if is_constrained:
        defaults = replace(defaults, editing_threshold=None)
    if not extra_args:
        return defaults
    _check_request_keys(extra_args)
    values = _validate_values(extra_args)
    for name in values:
        if name in SERVER_OPTION_SPECS:
            raise OptionError(
                name, f"{name} is a server option; set it in --additional-config, not in a request"
            )

    options = replace(defaults, **values)
    for name, value in values.items():
        if reason := _why_no_effect(name, options):
            raise OptionError(name, f"{name}={value!r:.80} has no effect {reason}")
    if "steps" not in values:
        options = _adapt_default_steps(options, defaults)
    if is_constrained and options.editing_threshold == 1:  # No confidence is above 1.
        options = replace(options, editing_threshold=None)
    return options


def parse_server_options(
    additional_config: Any, family_defaults: RequestOptions = DEFAULT_OPTIONS
) -> ServerOptions:
    """Read --additional-config. A request option there replaces the model family's default."""
    given = _find_server_options(additional_config)
    _check_server_keys(given)

    server_values = {}
    request_values = {}
    for name, value in _validate_values(given).items():
        if OPTION_SPECS[name].per_request_only:
            raise OptionError(
                name, f"{name} belongs to one request, and has no default; send it in vllm_xargs"
            )
        if name in SERVER_OPTION_SPECS:
            server_values[name] = value
        else:
            request_values[name] = value

    options = ServerOptions(**server_values, defaults=replace(family_defaults, **request_values))
    if server_values.get("sort") and options.policy != "cycle":
        raise OptionError(
            "sort", "sort=true has no effect under policy='step'; set policy='cycle' or drop it"
        )
    return options


def given_server_options(additional_config: Any) -> dict[str, Any]:
    """The options that --additional-config sets, by name."""
    return _validate_values(_find_server_options(additional_config))


def defaults_in_force(defaults: RequestOptions) -> dict[str, Any]:
    """The defaults that are set and have an effect on a request with no options, by name."""
    return {
        name: getattr(defaults, name)
        for name, spec in REQUEST_OPTION_SPECS.items()
        if not spec.per_request_only
        and getattr(defaults, name) is not None
        and not _why_no_effect(name, defaults)
    }


def ignored_defaults(additional_config: Any, defaults: RequestOptions) -> dict[str, str]:
    """The server's own defaults that its others leave with no effect, each with the reason.

    They are no error, since a request may set the option that they depend on.
    """
    reasons = {}
    for name in given_server_options(additional_config):
        spec = OPTION_SPECS[name]
        if spec.server_only or spec.affects_scoring:  # No server scores by default.
            continue
        if reason := _why_no_effect(name, defaults):
            reasons[name] = reason
    return reasons


def _validate_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """The given options' values, by name. A value of None counts as not given."""
    values = {}
    for key, value in given.items():
        name = normalize_name(key)
        if name not in OPTION_SPECS or value is None:
            continue
        if name in values:
            raise OptionError(name, f"{name} is given twice, in different letter cases; keep one")
        spec = OPTION_SPECS[name]
        try:
            values[name] = spec.validate(value)
        except ValidationError:
            raise OptionError(
                name, f"{name}={value!r:.80} is not valid; it must be {spec.allowed}"
            ) from None
    return values


def _check_request_keys(extra_args: Mapping[str, Any]) -> None:
    """Reject the unknown keys that were meant for BlockServe, and leave those of other plugins."""
    if len(extra_args) > MAX_EXTRA_ARGS:
        raise OptionError(
            "vllm_xargs",
            f"vllm_xargs (extra_args) has {len(extra_args)} keys, and the limit is "
            f"{MAX_EXTRA_ARGS}",
        )
    for key in unknown_keys(extra_args):
        if normalize_name(key) == CONFIG_KEY:
            raise OptionError(
                key,
                f"a request's options go directly in vllm_xargs or extra_args, not under {key!r}",
            )
        if advice := spelling.advice_for_key(key, extra_args[key], OPTION_SPECS):
            raise OptionError(key, f"{key!r:.80} is not an option; {advice}")


def _why_no_effect(name: str, options: RequestOptions) -> str | None:
    """Why the other options leave this one with no effect, if they do."""
    spec = OPTION_SPECS[name]
    if options.continuation and not spec.affects_scoring:
        return "on the score of a continuation; drop it"
    if spec.only_for_rules and options.rule not in spec.only_for_rules:
        return f"under rule={options.rule!r}; set rule={spec.only_for_rules[0]!r} or drop it"
    is_off = spec.can_be_off and getattr(options, name) == spec.off_value
    if spec.requires and getattr(options, spec.requires) is None and not is_off:
        return f"without {spec.requires}; set that or drop it"
    # `with_implied_options` would overwrite the rest.
    if options.rule == "dream" and (name == "block_length" or name in NO_CACHE_OPTIONS):
        return "under rule='dream', which computes the whole reply as one block; drop it"
    if options.template and name == "suffix" and options.suffix != "full":
        return "with a template, which every pass sees whole; drop it"
    return None


def _adapt_default_steps(options: RequestOptions, defaults: RequestOptions) -> RequestOptions:
    """Fit the server's default `steps` to the request's own rule and block length."""
    if options.steps is None:
        return options
    # Under Dream's rule it counts the steps of the whole reply, and otherwise those of a block.
    if (options.rule == "dream") != (defaults.rule == "dream"):
        return replace(options, steps=None)
    if options.rule == "dream":
        return options
    return replace(options, steps=min(options.steps, options.block_length))


def _find_server_options(additional_config: Any) -> Mapping[str, Any]:
    """BlockServe's part of --additional-config."""
    if not isinstance(additional_config, Mapping):  # vLLM also takes any hashable object.
        return {}
    for key in additional_config:
        if key == CONFIG_KEY:
            continue
        is_typo = spelling.closest_name(key, [CONFIG_KEY], spelling.CONFIG_KEY_SIMILARITY)
        if is_typo or normalize_name(key) in OPTION_SPECS:
            raise OptionError(
                key,
                f"--additional-config has {key!r}; BlockServe's options go under the key "
                f"{CONFIG_KEY!r}",
            )
    given = additional_config.get(CONFIG_KEY) or {}
    if not isinstance(given, Mapping):
        raise OptionError(
            CONFIG_KEY, f'{CONFIG_KEY}={given!r} must be an object, such as {{"policy": "cycle"}}'
        )
    return given


def _check_server_keys(given: Mapping[str, Any]) -> None:
    unknown = unknown_keys(given)
    if not unknown:
        return
    key = unknown[0]
    advice = spelling.advice_for_key(key, given[key], OPTION_SPECS)
    # No other plugin has keys here, so a looser likeness will do.
    closest = spelling.closest_name(key, OPTION_SPECS, spelling.SERVER_OPTION_SIMILARITY)
    if advice is None and closest:
        advice = f"did you mean {closest!r}?"
    elif advice is None:
        advice = f"the options are {', '.join(OPTION_SPECS)}"
    raise OptionError(key, f"{key!r} is not a blockserve option; {advice}")
