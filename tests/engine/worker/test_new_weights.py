"""After its weights are replaced, an engine gives the tokens of a fresh one."""

import pytest
from checkpoints import weights_of
from harness import Engine, greedy, nonsense, toy
from trainer import assert_reference, send_one_by_one


@pytest.mark.parametrize("family", ["llada", "dream", "sdar"])
def test_from_a_dummy_start_tensor_by_tensor_and_then_all_at_once(family):
    engine = Engine(toy(family), enforce_eager=True, load_format="dummy")
    engine.alone(nonsense(70), greedy(4))
    send_one_by_one(engine, family)
    assert_reference(engine, family)

    send_one_by_one(engine, family, spoiled=True)
    with pytest.raises(AssertionError):
        assert_reference(engine, family)
    engine.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": iter(weights_of(family).items())})
    engine.llm.reset_prefix_cache()
    assert_reference(engine, family)


def test_a_request_that_is_under_way_lives_through_a_sleep(engine):
    params = greedy(64, {"rule": "quota", "steps": 8})
    wanted = engine.alone(nonsense(20), params)
    engine.add("a", nonsense(20), params)
    engine.step(), engine.step()
    engine.llm.sleep(level=1, mode="keep")
    for layer in engine.block_pass.kv.layers:
        layer.kv_cache.fill_(float("nan"))
    engine.llm.wake_up()
    assert engine.drain() == {"a": wanted}
