"""What a reinforcement-learning trainer does to a running engine: it sends new weights."""

import logging
from contextlib import contextmanager

import torch
from checkpoints import weights_of
from prompts import greedy_params, random_prompt, token_prompt
from toys import END_OF_TEXT, END_OF_TURN, reference_outputs

NUM_CASES = 12


def assert_reference_outputs(engine, family):
    """Assert that the engine gives the family's reference outputs, on the cheapest cases."""
    cases = sorted(reference_outputs(family), key=lambda case: case.get("passes", 999))[:NUM_CASES]
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


def load_weights_one_by_one(engine, family, randomize=False):
    """Load the toy's weights one tensor at a time, as vLLM's weight transfer engines do.

    With `randomize`, random values take their place.
    """
    weights = weights_of(family)
    if randomize:
        weights = {name: torch.randn_like(tensor) for name, tensor in weights.items()}
    send_one_by_one(engine, weights)


def send_one_by_one(engine, weights):
    for update in weights.items():
        engine.llm.apply_model(lambda model, update=update: model.load_weights([update]))
    engine.llm.reset_prefix_cache()


def reload_weights(engine, weights):
    """Call `reload_weights` with an iterator, which can't be checked before it is loaded."""
    try:
        engine.llm.collective_rpc(
            "reload_weights", kwargs={"weights_iterator": iter(weights.items())}
        )
    finally:
        engine.llm.reset_prefix_cache()


def scaled(weights, suffixes, factor=0.5):
    """The tensors whose names have one of these suffixes, changed."""
    return {name: tensor * factor for name, tensor in weights.items() if name.endswith(suffixes)}


def probe(engine, lora_request=None):
    """The output for a short request, whose logprob depends on every weight."""
    no_end_tokens = {END_OF_TEXT: -100, END_OF_TURN: -100}  # A toy is too sure of those.
    params = greedy_params(8, {"threshold": 0}, logprobs=0, logit_bias=no_end_tokens)
    prompt = token_prompt(random_prompt(70))
    (output,) = engine.llm.generate(prompt, params, lora_request=lora_request, use_tqdm=False)
    return output


def logprob(engine, lora_request=None):
    (reply,) = probe(engine, lora_request).outputs
    assert reply.finish_reason == "length", reply.stop_reason
    return reply.cumulative_logprob


def failure(engine, lora_request=None):
    """Why a request fails."""
    (reply,) = probe(engine, lora_request).outputs
    assert reply.finish_reason == "error"
    return reply.stop_reason


@contextmanager
def capturing_log(caplog):
    """vLLM's loggers don't pass their records on to pytest's."""
    logger = logging.getLogger("vllm.blockserve")
    logger.addHandler(caplog.handler)
    try:
        yield
    finally:
        logger.removeHandler(caplog.handler)
