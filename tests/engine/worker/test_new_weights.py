"""What an RL trainer needs of a running engine: weight updates, and sleep."""

import math

import pytest
from checkpoints import weights_of
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from toys import toy_path
from trainer import assert_reference_outputs, load_weights_one_by_one


@pytest.fixture(scope="module", params=["llada", "dream", "sdar"])
def dummy_engine(request):
    """An engine that has started with random weights, and has served a request with them."""
    engine = Engine(toy_path(request.param), enforce_eager=True, load_format="dummy")
    engine.generate_one(random_prompt(70), greedy_params(4))
    return engine


def test_weights_sent_one_by_one_give_the_reference_outputs(dummy_engine):
    load_weights_one_by_one(dummy_engine, dummy_engine.family)

    assert_reference_outputs(dummy_engine, dummy_engine.family)


def test_reloading_all_weights_gives_the_reference_outputs(dummy_engine):
    family = dummy_engine.family
    load_weights_one_by_one(dummy_engine, family, randomize=True)
    with pytest.raises(AssertionError):
        assert_reference_outputs(dummy_engine, family)

    weights = iter(weights_of(family).items())
    dummy_engine.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
    dummy_engine.llm.reset_prefix_cache()

    assert_reference_outputs(dummy_engine, family)


def test_a_running_request_survives_a_sleep_that_loses_the_kv_cache(engine):
    params = greedy_params(64, {"rule": "quota", "steps": 8})
    expected = engine.generate_one(random_prompt(20), params)
    engine.add("a", random_prompt(20), params)
    engine.step()
    engine.step()

    engine.llm.sleep(level=1, mode="keep")
    for layer in engine.block_runner.attention.layers:
        layer.kv_cache.fill_(math.nan)
    engine.llm.wake_up()

    assert engine.run_to_completion() == {"a": expected}
