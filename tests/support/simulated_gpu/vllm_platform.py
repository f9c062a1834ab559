"""Makes vLLM's CPU build choose its CUDA platform, and steers it around what is not simulated.

Each function imports only what it patches, because vLLM's modules read the earlier patches as they
are imported.
"""

import importlib.metadata
from unittest import mock

import torch

from . import flash_attention
from .device import with_cuda_on_cpu
from .stubs import add_module, returning


def install():
    _hide_cpu_build()
    _skip_warmups_of_other_models()
    _simulate_within_custom_ops()
    _use_cuda_platform()
    _disable_flashinfer_downloads()
    _enable_flash_attention()
    _avoid_cutlass_in_moe_routers()
    _inspect_models_in_process()
    _allow_offloading_of_cpu_tensors()


def _hide_cpu_build():
    """vLLM turns Triton off if its own version says "cpu"."""
    real_version = importlib.metadata.version

    def version(package):
        if package == "vllm":
            return real_version(package).removesuffix("+cpu")
        return real_version(package)

    importlib.metadata.version = version


def _skip_warmups_of_other_models():
    """These modules import torchvision."""
    for name in ("qwen_vl_triton_warmup", "minimax_m3_msa_warmup"):
        add_module(f"vllm.model_executor.warmup.{name}", **{name: returning(None)})


def _simulate_within_custom_ops():
    from vllm.utils import torch_utils

    real_register = torch_utils.direct_register_custom_op

    def register(op_name, op_func, *args, **kwargs):
        return real_register(op_name, with_cuda_on_cpu(op_func), *args, **kwargs)

    torch_utils.direct_register_custom_op = register


def _use_cuda_platform():
    import vllm.platforms
    from vllm.platforms.cuda import CudaPlatform

    CudaPlatform.dispatch_key = "CPU"
    CudaPlatform.dist_backend = "gloo"
    CudaPlatform.device_count = returning(1)
    vllm.platforms._current_platform = CudaPlatform()


def _disable_flashinfer_downloads():
    from vllm.utils import flashinfer

    flashinfer.has_nvidia_artifactory = returning(False)  # It would ask the network.


def _enable_flash_attention():
    from vllm.vllm_flash_attn import flash_attn_interface

    flash_attn_interface.FA4_AVAILABLE = True  # The CPU build leaves FA4's files out.

    from vllm.v1.attention.backends import flash_attn

    flash_attn.FlashAttentionBackend.supported_dtypes = flash_attention.DTYPES
    if hasattr(flash_attn, "FA4DenseAttentionKernel"):
        flash_attn.FA4DenseAttentionKernel.compile = returning(None)


def _avoid_cutlass_in_moe_routers():
    """On the newer GPUs, a router's matmul and its warm-up need CUTLASS."""
    from vllm.model_executor.warmup import kernel_warmup

    kernel_warmup._warmup_bf16x3_router_gemm = returning(None)

    from vllm.model_executor.layers.fused_moe.router import gate_linear

    gate_linear.current_platform = mock.Mock(
        wraps=gate_linear.current_platform,
        is_device_capability=returning(False),
        is_device_capability_family=returning(False),
    )


def _inspect_models_in_process():
    """A subprocess would have no simulated GPU."""
    from vllm.model_executor.models import registry

    registry._run_in_subprocess = lambda inspect: inspect()


def _allow_offloading_of_cpu_tensors():
    """The offloader asserts that a weight's device is not `torch.device("cpu")`."""
    from vllm.model_executor.offloader import prefetch

    torch_without_cpu = mock.Mock(wraps=torch, device=returning(torch.device("meta")))
    hide_cpu = mock.patch.object(prefetch, "torch", torch_without_cpu)
    prefetch._ModuleOffloader.__init__ = hide_cpu(prefetch._ModuleOffloader.__init__)
