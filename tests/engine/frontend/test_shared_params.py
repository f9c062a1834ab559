"""The parameters that a call's prompts share are checked once, and act on every prompt."""

import asyncio
import threading
from unittest import mock

import pytest
from prompts import greedy_params, random_prompt
from toys import MASK, VOCAB_SIZE
from vllm import SamplingParams
from vllm.entrypoints.openai.chat_completion.protocol import BatchChatCompletionRequest
from vllm.entrypoints.openai.completion.protocol import CompletionRequest
from vllm.inputs import tokens_input
from vllm.sampling_params import StructuredOutputsParams
from vllm.v1.structured_output import backend_xgrammar

from vllm_blockserve.frontend.api_call import open_call
from vllm_blockserve.frontend.prepared_prompt import add_prompt, prepare_prompts

PROMPTS = [random_prompt(length, seed=length) for length in (3, 9, 20)]


def prepare_call(engine, prompts, params_of):
    """The engine requests of an API call. `params_of(prompt)` runs within the call."""
    processor = engine.llm.llm_engine.input_processor

    async def prepare():
        with open_call() as call:
            added = [
                add_prompt(call, processor, tokens_input(prompt), params_of(prompt), "id", {})
                for prompt in prompts
            ]
            await prepare_prompts(call)
        return [prompt.request for prompt in added]

    return asyncio.run(prepare())


@pytest.fixture
def tokenizing_threads(llada):
    """A list that gains the current thread whenever the tokenizer encodes a text."""
    tokenizer_class = type(llada.llm.llm_engine.input_processor.tokenizer)
    encode = tokenizer_class.encode
    threads = []

    def record(*args, **kwargs):
        threads.append(threading.current_thread())
        return encode(*args, **kwargs)

    with mock.patch.object(tokenizer_class, "encode", record):
        yield threads


@pytest.mark.parametrize(
    "fields",
    [
        {"bad_words": ["fox", "Sure"]},
        {"logit_bias": {7: 9.0}, "min_tokens": 3, "ignore_eos": False},
        {"allowed_token_ids": [7, 8, 9], "stop_token_ids": [8]},
        {"structured_outputs": StructuredOutputsParams(choice=["fox", "owl"]), "ignore_eos": False},
        {"options": {"template": [MASK, 9, MASK]}},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_each_prompt_gets_the_tokens_that_it_gets_alone(llada, fields):
    params = greedy_params(8, **fields)

    together = llada.generate(PROMPTS, params)

    assert together == [llada.generate_one(prompt, params) for prompt in PROMPTS]


@pytest.mark.parametrize("kind", ["bad_words", "template"])
def test_more_prompts_take_no_more_tokenizing(llada, tokenizing_threads, kind):
    fields = {"bad_words": ["fox"]}
    if kind == "template":
        fields = {"options": {"template": llada.llm.get_tokenizer().decode([MASK, 9])}}
    llada.generate(PROMPTS[:1], greedy_params(4, **fields))
    num_for_one_prompt = len(tokenizing_threads)

    llada.generate(PROMPTS, greedy_params(4, **fields))

    assert len(tokenizing_threads) == 2 * num_for_one_prompt > 0


def test_a_grammar_is_validated_once(llada):
    params = greedy_params(4, structured_outputs=StructuredOutputsParams(regex="fox|owl"))
    validate = backend_xgrammar.validate_xgrammar_grammar

    with mock.patch.object(backend_xgrammar, "validate_xgrammar_grammar", wraps=validate) as spy:
        prepare_call(llada, PROMPTS, lambda _: params)

    assert spy.call_count == 1


def test_parameters_that_change_between_calls_are_checked_again(llada):
    params = greedy_params(4, allowed_token_ids=[7])
    llada.generate(PROMPTS, params)
    params.allowed_token_ids[0] = VOCAB_SIZE

    with pytest.raises(ValueError, match="allowed_token_ids"):
        llada.generate(PROMPTS, params)


def test_a_later_prompt_is_still_checked(llada):
    params = greedy_params(4)

    with pytest.raises(ValueError, match="the prompt has the token id -1"):
        prepare_call(llada, [[9], [-1]], lambda _: params)


def test_without_max_tokens_each_prompt_may_fill_the_context(llada):
    params = greedy_params(None)

    requests = prepare_call(llada, PROMPTS, lambda _: params)

    lengths = {len(each.prompt_token_ids) + each.sampling_params.max_tokens for each in requests}
    assert lengths == {llada.llm.model_config.max_model_len}


def test_an_api_call_tokenizes_its_bad_word_once_and_off_the_event_loop(llada, tokenizing_threads):
    body = CompletionRequest(prompt=PROMPTS, bad_words=["fox"], logit_bias={"7": 1})

    prepare_call(llada, PROMPTS, lambda prompt: body.to_sampling_params(max_tokens=len(prompt)))

    assert len(tokenizing_threads) == 3  # vLLM's two spellings, and BlockServe's.
    assert threading.current_thread() not in tokenizing_threads


def test_the_prompts_of_an_api_call_keep_their_own_max_tokens(llada):
    body = CompletionRequest(prompt=PROMPTS)

    requests = prepare_call(llada, PROMPTS, lambda prompt: body.to_sampling_params(len(prompt)))

    assert [request.sampling_params.max_tokens for request in requests] == [3, 9, 20]


def test_the_conversations_of_a_batch_share_its_lists(llada):
    conversations = [[{"role": "user", "content": text}] for text in ("fox", "owl")]
    batch = BatchChatCompletionRequest(messages=conversations, logit_bias={"7": 1})

    with open_call():
        first, second = map(batch.to_chat_completion_request, conversations)

    assert second.logit_bias is first.logit_bias
    assert second.messages == conversations[1]


def test_a_bad_word_reaches_the_engine_no_longer_than_the_output_needs(llada):
    params = SamplingParams(max_tokens=4, bad_words=["xq" * 100])

    (request,) = prepare_call(llada, PROMPTS[:1], lambda _: params)

    assert {len(word) for word in request.sampling_params.bad_words_token_ids} == {5}
