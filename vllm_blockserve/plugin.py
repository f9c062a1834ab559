"""The plugin's entry point, which vLLM calls in each of its processes, whatever model it serves."""

import functools
import logging

from vllm_blockserve import compat

logger = logging.getLogger("vllm.blockserve")


@functools.cache
def register() -> None:
    """Install the plugin. vLLM would not survive an exception here, so this raises none."""
    import vllm

    problem = compat.version_problem(vllm.__version__) or _try_to_install()
    try:
        from vllm_blockserve.config import scheduler_flag, unavailable

        scheduler_flag.install()
        if problem:
            unavailable.install(problem)
    except Exception as error:
        # This vLLM may lack anything that these use, and it must still serve its own models.
        logger.warning("Diffusion models are not available: %s", problem or error)


def _try_to_install() -> str | None:
    """Register the families and apply the patches. Return the error message if that fails."""
    try:
        # These reach into the internals of vLLM and transformers.
        from vllm_blockserve.config import (
            engine_args,
            hf_config_parser,
            options_help,
            vllm_warnings,
        )
        from vllm_blockserve.config.vllm_config import DiffusionModelConfig
        from vllm_blockserve.frontend import entry_points
        from vllm_blockserve.models import registry

        engine_args.install()
        options_help.install_error_hints()
        vllm_warnings.install()
        entry_points.install()
        registry.register_all(DiffusionModelConfig)
        # This comes last, because the others act only on a model that the parser has taken.
        hf_config_parser.install()
    except Exception as error:
        logger.debug("vllm-blockserve failed to load", exc_info=True)
        return compat.load_problem(error)
    return None
