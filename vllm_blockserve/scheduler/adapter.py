"""The path under which earlier releases had the scheduler. `--scheduler-cls` still accepts it."""

from vllm_blockserve.scheduler.scheduler import BlockScheduler

__all__ = ["BlockScheduler"]
