"""The functions and classes of `torch.cuda` and `torch.accelerator`, for one simulated GPU."""

import contextlib
import functools
import importlib
import types
from typing import NamedTuple

import torch

from . import graphs
from .device import CPU
from .stubs import returning


class GPU(NamedTuple):
    name: str
    capability_major: int
    num_sms: int


GPUS = {
    "a100": GPU("NVIDIA A100", capability_major=8, num_sms=108),
    "h100": GPU("NVIDIA H100", capability_major=9, num_sms=132),
    "b200": GPU("NVIDIA B200", capability_major=10, num_sms=148),
}
# This is small because a KV cache of no given size takes nearly all of it, from the host's memory.
MEMORY_BYTES = 2**29


class Stream(contextlib.nullcontext):
    """A stream or an event. Work is done as it is launched, so there is never any to wait for."""

    cuda_stream = 0
    device = CPU
    device_index = 0

    record = returning(None)
    wait = returning(None)
    wait_stream = returning(None)
    wait_event = returning(None)
    query = returning(True)
    elapsed_time = returning(0.0)

    def __init__(self, *args, **kwargs):
        super().__init__(enter_result=self)

    def record_event(self, event=None):
        return event or Stream()

    def synchronize(self):
        graphs.sync()


class Generator(torch.Generator):
    """A CPU generator, whichever device is asked for."""

    def __new__(cls, device=None):
        return super().__new__(cls)


def install(gpu):
    importlib.import_module("torch._dynamo")  # Its import must see the real streams and events.
    for module in (torch.cuda, torch.accelerator):
        for name, fake in _fake_functions(gpu).items():
            if hasattr(module, name):
                # Dynamo needs a distinct function object under each name.
                setattr(module, name, functools.partial(fake))
    torch.cuda.CUDAGraph = graphs.CUDAGraph
    torch.cuda.Stream = Stream
    torch.cuda.Event = Stream
    torch.Stream = Stream
    torch.Event = Stream
    torch.Generator = Generator
    torch._C._accelerator_setAllocatorSettings = returning(None)
    torch._C._cuda_clearCublasWorkspaces = returning(None)
    torch._C._cuda_getAllocatorBackend = returning("simulated")


def _fake_functions(gpu):
    properties = types.SimpleNamespace(
        name=gpu.name,
        gcnArchName=gpu.name,
        uuid="0",
        major=gpu.capability_major,
        minor=0,
        is_integrated=False,
        multi_processor_count=gpu.num_sms,
        warp_size=32,
        total_memory=MEMORY_BYTES,
        shared_memory_per_block_optin=2**17,
        L2_cache_size=2**25,
    )
    default_stream = Stream()
    return {
        # The device.
        "device_count": returning(1),
        "current_device": returning(0),
        "current_device_index": returning(0),
        "set_device": returning(None),
        "set_device_index": returning(None),
        "device_index": Stream,  # A context manager that does nothing.
        "get_device_properties": returning(properties),
        "get_device_name": returning(gpu.name),
        "get_device_capability": returning((gpu.capability_major, 0)),
        "current_blas_handle": returning(0),
        # Its memory, which is always all free.
        "mem_get_info": returning((MEMORY_BYTES, MEMORY_BYTES)),
        "get_memory_info": returning((MEMORY_BYTES, MEMORY_BYTES)),
        "memory_allocated": returning(0),
        "memory_reserved": returning(0),
        "max_memory_allocated": returning(0),
        "max_memory_reserved": returning(0),
        "memory_stats": returning({}),
        "reset_peak_memory_stats": returning(None),
        "empty_cache": returning(None),
        "empty_host_cache": returning(None),
        # Streams.
        "current_stream": returning(default_stream),
        "default_stream": returning(default_stream),
        "set_stream": returning(None),
        "stream": Stream,
        "synchronize": lambda device=None: graphs.sync(),
        # CUDA graphs.
        "graph": graphs.capture,
        "graph_pool_handle": returning((0, 1)),
        "is_current_stream_capturing": lambda: graphs.graph_in_capture is not None,
    }
