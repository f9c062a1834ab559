"""The systems that a benchmark compares, by their names in `--systems` and in results files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class System:
    title: str  # In tables and plots.
    description: str  # In --help.
    # The baselines of `baselines.py` run on the reference model, in --baseline-dtype.
    uses_reference_model: bool = False


# Tables and plots list the systems in this order.
SYSTEMS = {
    "vanilla": System(
        title="Vanilla",
        description="LLaDA's own sampler, with no KV cache",
        uses_reference_model=True,
    ),
    "static": System(
        title="Fast-dLLM (static)",
        description="Fast-dLLM with static batching",
        uses_reference_model=True,
    ),
    "paper": System(
        title="BlockServe as published",
        description="BlockServe as published, on padded batches",
        uses_reference_model=True,
    ),
    "authors": System(
        title="The authors' sampler",
        description="a block-causal model's own sampler",
        uses_reference_model=True,
    ),
    "transformers": System(
        title="transformers",
        description="a loop over transformers' ModernBERT",
    ),
    "fixed": System(
        title="BlockServe Fixed",
        description="the cycle policy with a fixed batch size",
    ),
    "budget": System(
        title="BlockServe Budget",
        description="the cycle policy with the token budget of a static batch",
    ),
    "cycle": System(
        title="cycle",
        description="the cycle policy at the engine's defaults",
    ),
    "step": System(
        title="step",
        description="the step policy, which is the engine's default",
    ),
}
