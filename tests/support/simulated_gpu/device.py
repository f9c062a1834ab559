"""torch.cuda, on CPU tensors."""

import contextlib
import functools
import importlib
import types
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import _disable_current_modes

from . import graphs
from .graphs import sync, tensors_in

GPUS = {
    "a100": ("NVIDIA A100", 8, 108),
    "h100": ("NVIDIA H100", 9, 132),
    "b200": ("NVIDIA B200", 10, 148),
}
MEMORY = 2**29  # Small, since a KV pool of no given size takes nearly all of it from the host.
CPU = torch.device("cpu")


def _is_cuda(device):
    return isinstance(device, (str, torch.device)) and str(device).startswith("cuda")


def _pin(tensor):
    tensor.untyped_storage().pinned = True
    return tensor


def _is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "pinned", False)


class CudaIsCpu(TorchFunctionMode):
    READS = (torch.Tensor.cpu, torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.item)

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.device:
            return function(*args, **kwargs)
        if function is torch.Tensor.pin_memory:
            return _pin(args[0].clone())
        if function is torch.Tensor.record_stream:
            return None
        if function is torch.Tensor.cuda:
            function, args, kwargs = torch.Tensor.to, (args[0], "cuda"), {}
        if (
            graphs.capturing
            and function in self.READS
            and getattr(args[0].untyped_storage(), "on_host", False)
        ):
            with _disable_current_modes():
                return function(*args, **kwargs)
        if graphs.capturing and (
            function in self.READS or (function is torch.tensor and _is_cuda(kwargs.get("device")))
        ):
            sync(function.__name__)
        if function is torch.Tensor.to and any(map(_is_cuda, (*args[1:], kwargs.get("device")))):
            args = [CPU if _is_cuda(arg) else arg for arg in args]
            if _is_pinned(args[0]):  # Only these are known to be on the host.
                kwargs["copy"] = True
        if _is_cuda(kwargs.get("device")):
            kwargs["device"] = CPU
        pinned = kwargs.pop("pin_memory", False)
        result = function(*args, **kwargs)
        if isinstance(
            kwargs.get("device"), str
        ):  # Only "cpu" is left, and a tensor's own device is no string.
            _mark_as_host(result)
        return _pin(result) if pinned else result


def seeing_the_gpu(op):
    """PyTorch leaves a mode while it runs an operation, and vLLM writes some of those in Python."""

    @functools.wraps(op)
    def call(*args, **kwargs):
        with torch._C._EnableTorchFunction(), CudaIsCpu():
            return op(*args, **kwargs)

    return call


def gives(value=None):
    return lambda *args, **kwargs: value


class Stream(contextlib.nullcontext):
    """Also stands in for an event."""

    cuda_stream, device, device_index = 0, CPU, 0
    record = wait = wait_stream = wait_event = gives()
    query, elapsed_time = gives(True), gives(0.0)

    def __init__(self, *_, **__):
        super().__init__(self)

    def record_event(self, event=None):
        return event or Stream()

    def synchronize(self):
        sync()


class Generator(torch.Generator):
    def __new__(cls, device=None):
        return super().__new__(cls)


def install(gpu):
    name, major, processors = GPUS[gpu]
    properties = types.SimpleNamespace(
        name=name, major=major, minor=0, total_memory=MEMORY, multi_processor_count=processors, is_integrated=False,
        uuid="0", gcnArchName=name, shared_memory_per_block_optin=2**17, L2_cache_size=2**25, warp_size=32,
    )  # fmt: skip
    fakes = {
        "set_device set_device_index set_stream empty_cache empty_host_cache reset_peak_memory_stats": gives(),
        "current_device current_device_index memory_reserved memory_allocated max_memory_allocated": gives(
            0
        ),
        "max_memory_reserved current_blas_handle": gives(0),
        "device_count": gives(1),
        "memory_stats": gives({}),
        "mem_get_info get_memory_info": gives((MEMORY, MEMORY)),
        "get_device_properties": gives(properties),
        "get_device_name": gives(name),
        "get_device_capability": gives((major, 0)),
        "current_stream default_stream": gives(Stream()),
        "Stream Event": Stream,
        "stream device_index": lambda *_: Stream(),
        "synchronize": lambda *_: sync(),
        "is_current_stream_capturing": lambda: graphs.capturing is not None,
        "graph_pool_handle": gives((0, 1)),
        "CUDAGraph": graphs.CUDAGraph,
        "graph": graphs.graph,
    }
    importlib.import_module("torch._dynamo")  # It must see the real streams and events.
    for names, fake in fakes.items():
        for module in (torch.cuda, torch.accelerator):
            for attribute in names.split():
                if hasattr(
                    module, attribute
                ):  # Dynamo wants a function of its own under each name.
                    setattr(
                        module,
                        attribute,
                        fake if isinstance(fake, type) else functools.partial(fake),
                    )
    torch.Stream = torch.Event = Stream
    torch.Generator, torch.Tensor.is_pinned = Generator, _is_pinned
    torch._C._accelerator_setAllocatorSettings = torch._C._cuda_clearCublasWorkspaces = gives()
    torch._C._cuda_getAllocatorBackend = gives("simulated")
    default_to = DeviceContext.__init__
    DeviceContext.__init__ = lambda self, device: default_to(
        self, CPU if _is_cuda(device) else device
    )
    CudaIsCpu().__enter__()


def _on_host(tensor):
    return _is_pinned(tensor) or getattr(tensor.untyped_storage(), "on_host", False)


def _mark_as_host(result):
    for tensor in tensors_in(result):
        tensor.untyped_storage().on_host = True
    return result


def _require_device(tensors):
    if any(_on_host(tensor) and tensor.dim() for tensor in tensors):
        raise RuntimeError("a tensor on the host was given to the device")


class TwoMemories(TorchFunctionMode):
    """A tensor is the host's if it is pinned, from NumPy, made with no device, or computed from such ones alone."""

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs = kwargs or {}
        given = tensors_in((args, kwargs))
        on_device = not all(map(_on_host, given))
        to_device = any(map(_is_cuda, (*args[1:], kwargs.get("device"))))
        if function == torch.Tensor.device.__get__ and on_device:
            return torch.device("cuda", 0)
        if on_device and function is torch.Tensor.numpy:
            raise TypeError("a tensor on the device was given to NumPy")
        if on_device and function in (torch.Tensor.cpu, torch.Tensor.tolist):
            sync(function.__name__)
        if on_device and function is torch.Tensor.cpu:
            return _mark_as_host(args[0].clone())
        if on_device and function is not torch.Tensor.copy_:
            _require_device(given)
        if function is torch.Tensor.to and to_device and not on_device:
            kwargs = kwargs | {"copy": True}
        result = function(*args, **kwargs)
        return result if on_device or to_device else _mark_as_host(result)


@contextlib.contextmanager
def two_memories():
    """Within this, mixing the host's tensors with the device's is an error. Compiled code can't run here."""
    from_numpy = torch.from_numpy
    with (
        mock.patch.object(graphs, "launch_checks", [_require_device]),
        mock.patch.object(torch, "from_numpy", lambda array: _mark_as_host(from_numpy(array))),
        TwoMemories(),
    ):
        yield
