"""What an RL trainer does to a running engine."""

import torch
from checkpoints import weights_of
from toys import reference_outputs


def assert_reference(engine, family):
    cases = sorted(reference_outputs(family), key=lambda case: case.get("passes", 999))[:12]
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


def send_one_by_one(engine, family, spoiled=False):
    """As vLLM's weight transfer engines do."""
    for name, tensor in weights_of(family).items():
        tensor = torch.randn_like(tensor) if spoiled else tensor
        engine.llm.apply_model(lambda model, update=(name, tensor): model.load_weights([update]))
    engine.llm.reset_prefix_cache()
