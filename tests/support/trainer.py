"""What a reinforcement-learning trainer does to a running engine: it sends new weights."""

import torch
from checkpoints import weights_of
from toys import reference_outputs

NUM_CASES = 12


def assert_reference_outputs(engine, family):
    """Assert that the engine gives the family's reference outputs, on the cheapest cases."""
    cases = sorted(reference_outputs(family), key=lambda case: case.get("passes", 999))[:NUM_CASES]
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


def load_weights_one_by_one(engine, family, randomize=False):
    """Load the toy's weights one tensor at a time, as vLLM's weight transfer engines do.

    With `randomize`, random values take their place.
    """
    for name, tensor in weights_of(family).items():
        if randomize:
            tensor = torch.randn_like(tensor)
        engine.llm.apply_model(lambda model, update=(name, tensor): model.load_weights([update]))
    engine.llm.reset_prefix_cache()
