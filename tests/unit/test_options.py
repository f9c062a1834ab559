"""Parsing the request and server options, and their tables in the docs."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vllm_blockserve.decoding import schemes, spelling
from vllm_blockserve.decoding.options import (
    DEFAULT_OPTIONS,
    OPTION_SPECS,
    REQUEST_OPTION_SPECS,
    SERVER_OPTION_SPECS,
    OptionError,
    RequestOptions,
    ignored_defaults,
    parse_request_options,
    parse_server_options,
    with_implied_options,
)

DOCS_PAGE = Path(__file__).parents[2] / "docs/reference/options.md"


def parse(extra_args, **defaults):
    return parse_request_options(extra_args, RequestOptions(**defaults))


# Values


@pytest.mark.parametrize(
    ("name", "spelled", "value"),
    [
        ("block_length", "16", 16),
        ("block_length", 16.0, 16),
        ("block_length", "1e3", 1000),
        ("block_length", np.int64(16), 16),
        ("threshold", "0.5", 0.5),
        ("threshold", 1, 1.0),
        ("threshold", np.float32(0.5), 0.5),
        ("cache", " Prefix ", "prefix"),
        ("suffix", "FULL", "full"),
        ("suffix", "64", 64),
        ("watch", "True", True),
        ("watch", 1, True),
        ("watch", "0", False),
        ("template", [7, 5], (7, 5)),
        ("template", np.array([7, 5]), (7, 5)),
    ],
)
def test_a_loosely_spelled_value_gets_the_declared_type(name, spelled, value):
    parsed = getattr(parse({name: spelled}), name)

    assert parsed == value
    assert type(parsed) is type(value)


@pytest.mark.parametrize(
    ("name", "value", "allowed"),
    [
        ("block_length", 0, "a whole number from 1 to 1000000"),
        ("block_length", 7.5, "a whole number from 1 to 1000000"),
        ("block_length", True, "a whole number from 1 to 1000000"),
        ("block_length", [32], "a whole number from 1 to 1000000"),
        ("threshold", 1.5, "a number from 0 to 1"),
        ("threshold", "nan", "a number from 0 to 1"),
        ("threshold", False, "a number from 0 to 1"),
        ("threshold", np.True_, "a number from 0 to 1"),
        ("guidance", True, "a number from 0 to 100"),
        ("editing_threshold", True, "a number from 0 to 1 or 'none'"),
        ("factor", float("inf"), "a number from 0 to 1000"),
        ("cache", "all", "one of dual, prefix, none"),
        ("suffix", -1, "'full' or a whole number from 0 to 1000000"),
        ("watch", "yes", "true or false"),
        ("template", [], "a list of 1 to 1000000 token ids"),
        ("template", [5, 1.0], "a list of 1 to 1000000 token ids"),
        ("template", [5, True], "a list of 1 to 1000000 token ids"),
        ("template", {5}, "a list of 1 to 1000000 token ids"),
    ],
)
def test_a_bad_value_is_rejected_with_what_is_allowed(name, value, allowed):
    with pytest.raises(OptionError) as error:
        parse({name: value})

    assert str(error.value) == f"{name}={value!r} is not valid; it must be {allowed}"
    assert error.value.name == name


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda values: st.lists(values) | st.dictionaries(st.text(), values),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(list(OPTION_SPECS)), json_values, max_size=3))
def test_any_json_is_parsed_or_gets_an_option_error(extra_args):
    try:
        parse(extra_args)
    except OptionError as error:
        assert error.name in extra_args


def test_none_leaves_the_default():
    assert parse({"threshold": None}, threshold=0.7).threshold == 0.7


@pytest.mark.parametrize("off", [False, "false", "None"])
@pytest.mark.parametrize(
    ("name", "value"), [("editing_threshold", None), ("guidance", 0), ("suffix", 0)]
)
def test_a_request_can_switch_a_default_off(name, value, off):
    assert getattr(parse({name: off}, **{name: 1}), name) == value


# Names


def test_a_name_may_have_any_letter_case():
    assert parse({"Block_Length": 16}).block_length == 16


OTHER_PLUGINS_KEYS = """
    trace_header role batch patch match port actor factory stops sampler cached kernel draft
    policy_id template_id sample_id rule_set cache_key threshold_ms max_wait_ms decode_worker
    session_id block_ids num_tokens prefix
"""
TYPOS = {
    "block_length": "block-length blockLength block_len blok_lenght",
    "rule": "rul rules rlue",
    "threshold": "treshold thresold threshhold thresh hreshold",
    "steps": "step stpes stepss",
    "factor": "facter",
    "suffix": "sufix",
    "cache": "cahce cashe",
    "guidance": "guidence",
    "end_tokens": "end_token",
    "refresh_interval": "refresh_int",
    "watch": "wacth",
}
# From JetEngine, LMDeploy, SGLang, dInfer, the dllm library and vLLM's own diffusion sampler.
OTHER_ENGINES_NAMES = {
    "dynamic_threshold": "threshold",
    "topk": "top_k",
    "topp": "top_p",
    "stop_words": "stop_token_ids",
    "dllm_block_length": "block_length",
    "dllm_unmasking_strategy": "rule",
    "dllm_denoising_steps": "steps",
    "dllm_confidence_threshold": "threshold",
    "edit_threshold": "editing_threshold",
    "max_post_edit_steps": "max_post_steps",
    "gen_len": "max_tokens",
    "low_threshold": "not offered",
    "prefix_look": "refresh_interval",
    "stochastic_transfer": "random orders",
    "suppress_tokens": "logit_bias",
    "right_shift_logits": "logit shift",
    "diffusion_max_steps": "steps",
}


@pytest.mark.parametrize("key", OTHER_PLUGINS_KEYS.split())
def test_another_plugins_key_is_left_alone(key):
    assert parse({key: "abc"}) == DEFAULT_OPTIONS
    assert spelling.advice_for_http_field(key, OPTION_SPECS) is None


@pytest.mark.parametrize(
    ("typo", "name"), [(typo, name) for name, typos in TYPOS.items() for typo in typos.split()]
)
def test_a_typo_is_told_the_right_name(typo, name):
    with pytest.raises(OptionError, match=f"did you mean '{name}'"):
        parse({typo: 1})


@pytest.mark.parametrize(("name", "advice"), OTHER_ENGINES_NAMES.items())
def test_another_engines_name_is_told_what_to_send(name, advice):
    with pytest.raises(OptionError, match=f"is not an option; .*{advice}"):
        parse({name: 1})

    assert advice in spelling.advice_for_http_field(name, OPTION_SPECS)


def test_another_engines_switch_may_be_off():
    switches = {"stochastic_transfer": False, "suppress_tokens": [], "alg_temp": None}

    assert parse(switches) == DEFAULT_OPTIONS


@pytest.mark.parametrize(
    ("extra_args", "parameter", "message"),
    [
        ({"treshold": 0.5}, "treshold", "did you mean 'threshold'"),
        ({"cfg_scale": 1}, "cfg_scale", "did you mean 'guidance'"),
        ({"gen_length": 64}, "gen_length", "send max_tokens as a parameter of the request"),
        ({"alg_temp": 0.1}, "alg_temp", "random orders of decoding are not offered"),
        ({"blockserve": {}}, "blockserve", "not under 'blockserve'"),
        ({"policy": "cycle"}, "policy", "policy is a server option"),
        ({"steps": 1, "Steps": 2}, "steps", "steps is given twice"),
        ({f"key{n}": 1 for n in range(257)}, "vllm_xargs", "257 keys, and the limit is 256"),
    ],
)
def test_a_wrong_name_is_rejected_with_advice(extra_args, parameter, message):
    with pytest.raises(OptionError, match=message) as error:
        parse(extra_args)

    assert error.value.name == parameter


@pytest.mark.parametrize(
    ("field", "advice"),
    [
        ("steps", 'it goes inside vllm_xargs, as in "vllm_xargs": {"steps": ...}'),
        ("mc_num", 'it goes inside vllm_xargs, as in "vllm_xargs": {"samples": ...}'),
        ("gen_length", "send it as max_tokens"),
        ("min_p", "this route does not take it"),
        ("metadata", None),
    ],
)
def test_advice_for_an_unknown_http_field(field, advice):
    assert spelling.advice_for_http_field(field, OPTION_SPECS) == advice


@pytest.mark.parametrize(
    ("container", "advice"),
    [
        ("sampling_params.extra_args", 'as in "sampling_params": {"extra_args": {"steps": ...}}'),
        (None, "this route takes no options; send steps in vllm_xargs on another route"),
    ],
)
def test_the_advice_names_the_routes_own_fields(container, advice):
    assert spelling.advice_for_http_field("steps", OPTION_SPECS, container).endswith(advice)


# Options together


@pytest.mark.parametrize(
    ("extra_args", "message"),
    [
        ({"steps": 8}, "steps=8 has no effect under rule='threshold'; set rule='quota'"),
        ({"samples": 5}, "samples=5 has no effect without continuation"),
        ({"max_post_steps": 5}, "max_post_steps=5 has no effect without editing_threshold"),
        ({"continuation": [7], "cache": "none"}, "cache='none' has no effect on the score"),
        ({"rule": "dream", "block_length": 8}, "block_length=8 has no effect under rule='dream'"),
        ({"rule": "dream", "suffix": 8}, "suffix=8 has no effect under rule='dream'"),
        ({"template": [5], "suffix": 3}, "suffix=3 has no effect with a template"),
    ],
)
def test_an_option_with_no_effect_is_rejected(extra_args, message):
    with pytest.raises(OptionError, match=message):
        parse(extra_args)


def test_a_request_overrides_the_default_rule():
    options = parse({"rule": "threshold", "threshold": 0.5}, rule="quota", steps=32)

    assert options.rule == "threshold"
    assert options.threshold == 0.5


def test_the_default_steps_shrink_to_a_requests_block_length():
    assert parse({"block_length": 16}, rule="quota", steps=32).steps == 16


def test_the_default_steps_of_a_block_do_not_apply_to_dreams_rule():
    assert parse({"rule": "dream"}, rule="quota", steps=32).steps is None


def test_dreams_rule_makes_the_output_one_block_with_no_cache():
    options = with_implied_options(RequestOptions(rule="dream"), max_tokens=100)

    assert options.block_length == 100
    assert options.cache == "none"


# Server options


def test_server_options_are_spelled_loosely_too():
    options = parse_server_options({"blockserve": {"Policy": "CYCLE", "sort": "false"}})

    assert options.policy == "cycle"
    assert options.sort is False


def test_a_request_option_on_the_server_replaces_the_familys_default():
    family_defaults = RequestOptions(block_length=4, rule="factor")

    options = parse_server_options(
        {"blockserve": {"rule": "quota", "steps": "32"}}, family_defaults
    )

    assert options.defaults == RequestOptions(block_length=4, rule="quota", steps=32)


@pytest.mark.parametrize(
    ("additional_config", "message"),
    [
        ({"blockserve": {"drafts": 8}}, "drafts=8 .* 'auto' or a whole number from 0 to 7"),
        ({"blockserve": {"max_wait": -1}}, "max_wait=-1 .* from 0 to 86400"),
        ({"blockserve": {"template": [5]}}, "template belongs to one request"),
        ({"blockserve": {"polcy": "cycle"}}, "did you mean 'policy'"),
        ({"blockserve": {"colour": 1}}, "the options are block_length"),
        ({"blockserve": {"sort": True}}, "sort=true has no effect"),
        ({"blockserve": "cycle"}, "must be an object"),
        ({"blockserv": {}}, "under the key 'blockserve'"),
        ({"policy": "cycle"}, "under the key 'blockserve'"),
    ],
)
def test_a_bad_server_option_is_rejected(additional_config, message):
    with pytest.raises(OptionError, match=message):
        parse_server_options(additional_config)


@pytest.mark.parametrize(
    ("given", "ignored"),
    [
        ({"steps": 8}, ["steps"]),
        ({"factor": 2, "confidence_top_p": 0.5}, ["factor", "confidence_top_p"]),
        ({"rule": "quota", "steps": 8, "threshold": 0.5}, ["threshold"]),
        ({"rule": "dream", "block_length": 8, "cache": "prefix"}, ["block_length", "cache"]),
        ({"max_post_steps": 4}, ["max_post_steps"]),
        ({"threshold": 0.5, "samples": 8, "policy": "cycle"}, []),
    ],
)
def test_the_defaults_with_no_effect_are_found(given, ignored):
    additional_config = {"blockserve": given}
    defaults = parse_server_options(additional_config).defaults

    assert list(ignored_defaults(additional_config, defaults)) == ignored


# The declarations


@pytest.mark.parametrize("name", OPTION_SPECS)
def test_a_declaration_is_consistent(name):
    spec = OPTION_SPECS[name]

    assert spec.default is None or spec.validate(spec.default) == spec.default
    assert spec.requires is None or spec.requires in OPTION_SPECS
    for rule in spec.only_for_rules:
        OPTION_SPECS["rule"].validate(rule)


def documented_table(heading):
    """The lines of the first table under a heading of the docs' page, without its header."""
    section = DOCS_PAGE.read_text().split(f"\n## {heading}\n")[1]
    table = re.search(r"(^\|.*\n)+", section, re.MULTILINE).group()
    return table.splitlines()[2:]


def table_line(name, spec):
    default = "unset" if spec.default is None else f"`{str(spec.default).lower()}`"
    meaning = " ".join([spec.help, *spec.conditions])
    return f"| `{name}` | {default} | {spec.allowed} | {meaning} |"


@pytest.mark.parametrize(
    ("heading", "specs"),
    [("Request options", REQUEST_OPTION_SPECS), ("Server options", SERVER_OPTION_SPECS)],
)
def test_the_docs_table_matches_the_declarations(heading, specs):
    assert documented_table(heading) == [table_line(name, spec) for name, spec in specs.items()]


@pytest.mark.parametrize(
    ("models", "scheme"),
    [
        ("LLaDA, Dream, LLaDA-MoE, ModernBERT", schemes.Bidirectional),
        ("SDAR, LLaDA2", schemes.BlockCausal),
        ("Nemotron-Labs-Diffusion", schemes.CausalPrefix),
        ("Fast-dLLM v2", schemes.SubBlocks),
    ],
)
def test_the_docs_list_the_options_that_a_scheme_rejects(models, scheme):
    rejected = ", ".join(f"`{option}`" for option in scheme.unsupported_options)

    assert f"| {models} | {rejected} |" in documented_table("Options by model")
    for option in scheme.unsupported_options:
        assert option.partition("=")[0] in REQUEST_OPTION_SPECS
