"""The entry point, which vLLM calls in each of its processes."""

import functools

from vllm_blockserve import compat


@functools.cache
def register() -> None:
    import vllm

    from vllm_blockserve.config import hf_config_parser
    from vllm_blockserve.config.scheduler_flag import add_scheduler_flag
    from vllm_blockserve.models import registry

    problem = compat.version_problem(vllm.__version__)
    add_scheduler_flag(problem)
    hf_config_parser.install(problem)
    if problem:
        return

    from vllm_blockserve.config import engine_args, vllm_config
    from vllm_blockserve.frontend import entry_points

    registry.register_all(vllm_config.Configure)
    engine_args.install()
    entry_points.install()
