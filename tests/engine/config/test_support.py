"""The support table covers the installed vLLM, and the docs agree with it."""

import dataclasses
from collections import Counter

import pytest
from toys import ROOT
from vllm import EngineArgs, SamplingParams
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.entrypoints.openai.completion.protocol import CompletionRequest

from vllm_blockserve.config import support


def names_in(groups):
    return [name for group in groups for name in group.names]


def unlisted(names, groups):
    """The public names that are in none of the groups."""
    return {name for name in names if not name.startswith("_")} - set(names_in(groups))


def test_every_sampling_parameter_is_listed():
    assert unlisted(SamplingParams.__struct_fields__, support.SAMPLING_PARAMS) == set()


@pytest.mark.parametrize("request_class", [ChatCompletionRequest, CompletionRequest])
def test_every_http_field_is_listed(request_class):
    groups = support.SAMPLING_PARAMS + support.HTTP_FIELDS

    assert unlisted(request_class.model_fields, groups) == set()


def test_every_engine_argument_is_listed():
    names = [field.name for field in dataclasses.fields(EngineArgs)]

    assert unlisted(names, support.ENGINE_ARGS) == set()


@pytest.mark.parametrize("section", support.SECTIONS)
def test_no_name_is_listed_twice(section):
    counts = Counter(names_in(support.SECTIONS[section]))

    assert [name for name, count in counts.items() if count > 1] == []


def test_the_docs_list_every_rejection_with_its_reason():
    page = (ROOT / "docs/reference/compatibility.md").read_text()
    documented = [line for line in page.splitlines() if line.startswith("|")]
    rejections = [line for line in support.as_markdown().splitlines() if "| works |" not in line]

    # They are the page's last table. To update it: blockserve support | grep -v '| works |'
    assert documented[-len(rejections) :] == rejections
