"""Ray on a CPU. vLLM's Ray executor places workers by their accelerators, and this by CPUs."""

import os
from typing import Any

import ray
from vllm.v1.executor.ray_executor_v2 import RayExecutorV2, RayWorkerProc

from vllm_blockserve.patches import replace


class CpuRayWorker(RayWorkerProc):
    def get_node_and_physical_gpu_ids(self) -> tuple[str, list[int]]:
        return ray.get_runtime_context().get_node_id(), []


class CpuRayExecutor(RayExecutorV2):
    def _init_executor(self) -> None:
        place_ray_workers_by_cpu()
        if self.parallel_config.data_parallel_backend == "ray":
            # The placement group's last bundle holds the engine core's own CPU, and vLLM would
            # take it for a worker's.
            worker_bundles = range(self.parallel_config.world_size)
            os.environ.setdefault("VLLM_RAY_BUNDLE_INDICES", ",".join(map(str, worker_bundles)))
        super()._init_executor()

    @staticmethod
    def _get_actor_resource_kwargs() -> dict[str, Any]:
        return {}  # The placement group already holds a CPU for each worker.


def place_ray_workers_by_cpu() -> None:
    """Make vLLM ask Ray for CPUs.

    This affects the whole process, so it is called only for a diffusion model that uses Ray.
    """
    replace("vllm.platforms.cpu:CpuPlatform.ray_device_key", "CPU")
    replace("vllm.v1.executor.ray_executor_v2:RayWorkerProc", CpuRayWorker)
