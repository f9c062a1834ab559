"""What the plugin does where it can't work: it rejects its own models, and says why.

That is under an unsupported vLLM, or if an import or a patch has failed. So this module imports no
family, and as little of vLLM as it can.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from vllm_blockserve.config.scheduler_flag import opt_in_flag
from vllm_blockserve.models.providers import find_other_provider
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.engine.arg_utils import EngineArgs

# Those of every family that is served without `--scheduler blockserve`. A test compares them.
ARCHITECTURES = {
    "DreamModel",
    "Fast_dLLM_QwenForCausalLM",
    "LLaDA2MoeModelLM",
    "LLaDAModelLM",
    "LLaDAMoEModel",
    "LLaDAMoEModelLM",
    "NemotronLabsDiffusionModel",
    "SDARForCausalLM",
}


def install(problem: str) -> None:
    """Raise `problem` to those who ask for BlockServe, or for a model that only it serves."""
    from transformers import PretrainedConfig

    @patch("vllm.engine.arg_utils:EngineArgs.create_model_config")
    def reject_flags(original: Callable, args: "EngineArgs", *rest: Any, **kwargs: Any) -> Any:
        if opt_in_flag(args):
            raise ValueError(problem)
        return original(args, *rest, **kwargs)

    @patch("vllm.transformers_utils.config:HFConfigParser.parse")
    def reject_models(
        original: Callable, parser: Any, model: Any, *args: Any, **kwargs: Any
    ) -> Any:
        fields, _ = PretrainedConfig.get_config_dict(
            model, revision=kwargs.get("revision"), token=kwargs.get("token")
        )
        if isinstance(kwargs.get("hf_overrides"), dict):
            fields |= kwargs["hf_overrides"]
        names = fields.get("architectures") or ()
        if ARCHITECTURES.intersection(names) and not find_other_provider(names):
            raise ValueError(problem)
        return original(parser, model, *args, **kwargs)
