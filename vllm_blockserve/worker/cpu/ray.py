"""vLLM's Ray executor places workers by their accelerators. This lets it place them by CPU."""

import os
from typing import Any

import ray
from vllm.platforms import current_platform
from vllm.v1.executor import ray_executor_v2
from vllm.v1.executor.ray_executor_v2 import RayExecutorV2, RayWorkerProc


class CpuRayWorker(RayWorkerProc):
    def get_node_and_physical_gpu_ids(self) -> tuple[str, list[int]]:
        return ray.get_runtime_context().get_node_id(), []


class CpuRayExecutor(RayExecutorV2):
    def _init_executor(self) -> None:
        let_ray_count_cpus()
        if self.parallel_config.data_parallel_backend == "ray":
            # The group's last bundle holds the engine's own CPU, and would be taken for a worker.
            workers = range(self.parallel_config.world_size)
            os.environ.setdefault("VLLM_RAY_BUNDLE_INDICES", ",".join(map(str, workers)))
        super()._init_executor()

    @staticmethod
    def _get_actor_resource_kwargs() -> dict[str, Any]:
        return {}  # The placement group already holds a CPU for each worker.


def let_ray_count_cpus() -> None:
    """Called only in the processes of one of our models that asks for Ray on a CPU."""
    type(current_platform).ray_device_key = "CPU"
    ray_executor_v2.RayWorkerProc = CpuRayWorker
