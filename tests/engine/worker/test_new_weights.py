"""After its weights are replaced, an engine gives the tokens of a fresh one."""

import pytest
from checkpoints import weights_of
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from toys import toy_path
from trainer import assert_reference, send_one_by_one


@pytest.mark.parametrize("family", ["llada", "dream", "sdar"])
def test_from_a_dummy_start_tensor_by_tensor_and_then_all_at_once(family):
    engine = Engine(toy_path(family), enforce_eager=True, load_format="dummy")
    engine.generate_one(random_prompt(70), greedy_params(4))
    send_one_by_one(engine, family)
    assert_reference(engine, family)

    send_one_by_one(engine, family, spoiled=True)
    with pytest.raises(AssertionError):
        assert_reference(engine, family)
    engine.llm.collective_rpc(
        "reload_weights", kwargs={"weights_iterator": iter(weights_of(family).items())}
    )
    engine.llm.reset_prefix_cache()
    assert_reference(engine, family)


def test_a_request_that_is_under_way_lives_through_a_sleep(engine):
    params = greedy_params(64, {"rule": "quota", "steps": 8})
    wanted = engine.generate_one(random_prompt(20), params)
    engine.add("a", random_prompt(20), params)
    engine.step(), engine.step()
    engine.llm.sleep(level=1, mode="keep")
    for layer in engine.block_runner.attention.layers:
        layer.kv_cache.fill_(float("nan"))
    engine.llm.wake_up()
    assert engine.run_to_completion() == {"a": wanted}
