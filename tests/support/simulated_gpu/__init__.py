"""A simulated GPU: vLLM's CUDA platform, worker, runner and attention backends on CPU tensors.

It lets the GPU code run on a machine without one, and it rejects much that a GPU would reject: a
wrong dtype or stride, a sync during graph capture, or a host tensor in a kernel. A CUDA graph
replays only what it captured. All work happens at once and in order, so the simulation can't show
a race, a timing or a shortage of memory.

Call `install` before vLLM or Triton is imported, and keep the engine in the same thread.

    torch_cuda.py       the functions and classes of `torch.cuda`
    device.py           which tensors are on the device, and which on the host
    graphs.py           launches, syncs and CUDA graphs
    compilers.py        Triton and torch.compile
    vllm_platform.py    makes vLLM's CPU build choose its CUDA platform
    vllm_ops.py, moe_ops.py, flash_attention.py
                        vLLM's compiled kernels, in PyTorch
"""

import os
import sys

from . import compilers, device, flash_attention, moe_ops, torch_cuda, vllm_ops, vllm_platform

ENVIRONMENT = {
    "TRITON_INTERPRET": "1",
    "CUDA_VISIBLE_DEVICES": "",
    "HF_HUB_OFFLINE": "1",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_USE_FLASHINFER_SAMPLER": "0",
    "VLLM_USE_DEEP_GEMM": "0",
    # The cache must not keep CPU code under a GPU's name.
    "VLLM_DISABLE_COMPILE_CACHE": "1",
}


def install(gpu_name):
    """Simulate one of `torch_cuda.GPUS` for the rest of this process's life."""
    assert "vllm" not in sys.modules, "install the simulated GPU before importing vLLM"
    assert "triton" not in sys.modules, "install the simulated GPU before importing Triton"
    gpu = torch_cuda.GPUS[gpu_name]
    os.environ.pop("VLLM_TARGET_DEVICE", None)
    os.environ.update(ENVIRONMENT)

    torch_cuda.install(gpu)
    device.install()
    vllm_ops.install()
    moe_ops.install()
    flash_attention.install()
    compilers.install_triton(gpu)
    # These two import vLLM, which looks for all of the above.
    vllm_platform.install()
    compilers.install_torch_compile()
