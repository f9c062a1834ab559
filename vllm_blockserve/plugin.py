"""The plugin's entry point, which vLLM calls in each of its processes, whatever model it serves."""

import functools
import logging

from vllm_blockserve import compat

logger = logging.getLogger("vllm.blockserve")


@functools.cache
def register() -> None:
    # Other modules reach into vLLM's internals, so they are imported only after this check.
    import vllm

    if problem := compat.version_problem(vllm.__version__):
        _reject_diffusion_models(problem)
        return

    from vllm_blockserve.config import engine_args, hf_config_parser
    from vllm_blockserve.config.scheduler_flag import add_scheduler_flag
    from vllm_blockserve.config.vllm_config import DiffusionModelConfig
    from vllm_blockserve.frontend import entry_points
    from vllm_blockserve.models import registry

    add_scheduler_flag(version_problem=None)
    hf_config_parser.install(None)
    registry.register_all(DiffusionModelConfig)
    engine_args.install()
    entry_points.install()


def _reject_diffusion_models(version_problem: str) -> None:
    """Under an unsupported vLLM, tell those who ask for a diffusion model what to install."""
    try:
        from vllm_blockserve.config.scheduler_flag import add_scheduler_flag

        add_scheduler_flag(version_problem)

        from vllm_blockserve.config import hf_config_parser

        hf_config_parser.install(version_problem)
    except Exception:
        # That vLLM may lack anything that these use, and it must still serve its own models.
        logger.warning("Diffusion models are not available: %s", version_problem)
