"""vLLM's CUDA platform, GPU worker, model runner and attention back ends, on CPU tensors.

Call `install` before vLLM or Triton is imported, and keep the engine in this process and on this thread.
Work is done at once and in order, so nothing here shows a race, a time or a shortage of memory.
"""

import importlib.metadata
import os
import sys
from unittest import mock

import torch

from . import compilers, device, kernels
from .device import gives


def install(gpu):
    assert "vllm" not in sys.modules and "triton" not in sys.modules, "call this first"
    os.environ.pop("VLLM_TARGET_DEVICE", None)
    os.environ.update(
        TRITON_INTERPRET="1", CUDA_VISIBLE_DEVICES="", VLLM_ENABLE_V1_MULTIPROCESSING="0", VLLM_HOST_IP="127.0.0.1",
        VLLM_NO_USAGE_STATS="1", HF_HUB_OFFLINE="1", VLLM_USE_FLASHINFER_SAMPLER="0", VLLM_USE_DEEP_GEMM="0",
        VLLM_DISABLE_COMPILE_CACHE="1",  # vLLM's cache must not keep CPU code under a GPU's name.
    )  # fmt: skip
    device.install(gpu)
    kernels.install()
    compilers.install_triton(gpu)

    version = (
        importlib.metadata.version
    )  # vLLM turns Triton off in a build whose version says "cpu".
    importlib.metadata.version = lambda name: (
        version(name).removesuffix("+cpu") if name == "vllm" else version(name)
    )

    from vllm.utils import torch_utils

    register = torch_utils.direct_register_custom_op
    torch_utils.direct_register_custom_op = lambda op_name, op_func, *args, **kwargs: register(
        op_name, device.seeing_the_gpu(op_func), *args, **kwargs
    )

    import vllm.platforms
    from vllm.platforms.cuda import CudaPlatform

    CudaPlatform.dispatch_key, CudaPlatform.dist_backend = "CPU", "gloo"
    CudaPlatform.device_count = gives(1)
    vllm.platforms._current_platform = CudaPlatform()

    from vllm.utils import flashinfer

    flashinfer.has_nvidia_artifactory = gives(False)  # It would ask the network.

    from vllm.vllm_flash_attn import flash_attn_interface

    flash_attn_interface.FA4_AVAILABLE = True  # The CPU build leaves its files out.

    from vllm.v1.attention.backends import flash_attn

    flash_attn.FlashAttentionBackend.supported_dtypes = kernels.ATTENTION_DTYPES
    if hasattr(flash_attn, "FA4DenseAttentionKernel"):
        flash_attn.FA4DenseAttentionKernel.compile = gives()

    from vllm.model_executor.warmup import kernel_warmup

    kernel_warmup._warmup_bf16x3_router_gemm = gives()  # For experts, and it needs CUTLASS.

    from vllm.model_executor.layers.fused_moe.router import gate_linear

    no_newer_gpu = dict.fromkeys(
        ("is_device_capability", "is_device_capability_family"), gives(False)
    )
    gate_linear.current_platform = mock.Mock(
        wraps=gate_linear.current_platform, **no_newer_gpu
    )  # The same.

    from vllm.model_executor.models import registry

    registry._run_in_subprocess = lambda inspect: inspect()  # Another process would have no GPU.

    from vllm.model_executor.offloader import prefetch

    # It asserts that the weights are not on a CPU.
    not_the_cpu = mock.patch.object(
        prefetch, "torch", mock.Mock(wraps=torch, device=gives(torch.device("meta")))
    )
    prefetch._ModuleOffloader.__init__ = not_the_cpu(prefetch._ModuleOffloader.__init__)
    compilers.install_compiler()
