"""`blockserve support` prints a table of what vLLM offers, and whether each works."""

import dataclasses
import re

import pytest
from commands import BLOCKSERVE, run
from vllm import EngineArgs, SamplingParams

from vllm_blockserve.config import support

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def statuses():
    """The printed table, as {section: {name: status}}."""
    _header, _separator, *lines = run(BLOCKSERVE, "support").splitlines()
    statuses = {}
    for line in lines:
        section, names, status, _note = line.removeprefix("| ").split(" | ", maxsplit=3)
        for name in re.findall(r"`(.+?)`", names):
            statuses.setdefault(section, {})[name] = status.strip("*")
    return statuses


def public(names):
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize("section", ["Route", "Sampling", "HTTP", "Engine"])
def test_no_classified_name_is_lost_in_printing(statuses, section):
    names = {name for group in support.SECTIONS[section] for name in group.names}

    assert names - statuses[section].keys() == set()


def test_it_lists_every_engine_argument_of_vllm(statuses):
    names = public(field.name for field in dataclasses.fields(EngineArgs))

    assert names - statuses["Engine"].keys() == set()


def test_it_lists_every_sampling_parameter_of_vllm(statuses):
    assert public(SamplingParams.__struct_fields__) - statuses["Sampling"].keys() == set()


@pytest.mark.parametrize(
    ("section", "name", "status"),
    [
        ("Route", "/v1/chat/completions", "works"),
        ("Sampling", "temperature", "works"),
        ("Sampling", "prompt_logprobs", "rejected"),
        ("HTTP", "use_beam_search", "rejected"),
        ("Engine", "pipeline_parallel_size", "rejected"),
        ("Engine", "enable_prefix_caching", "only block-causal models"),
    ],
)
def test_it_gives_the_status(statuses, section, name, status):
    assert statuses[section][name] == status
