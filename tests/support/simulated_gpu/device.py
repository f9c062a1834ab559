"""Which tensors are on the simulated device, and which on the host.

All of them are CPU tensors. A flag on its storage marks a tensor as pinned or as the host's, and
any other tensor counts as the device's.
"""

import contextlib
import functools
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import _disable_current_modes

from . import graphs
from .graphs import tensors_in

CPU = torch.device("cpu")
# On a device tensor, each of these waits for the device.
HOST_READS = (Tensor.cpu, Tensor.numpy, Tensor.tolist, Tensor.item)


def install():
    init_device_context = DeviceContext.__init__  # `with torch.device(...)` makes one.

    def init_on_cpu(self, device):
        init_device_context(self, _cuda_to_cpu(device))

    DeviceContext.__init__ = init_on_cpu
    Tensor.is_pinned = _is_pinned
    CudaOnCpu().__enter__()


class CudaOnCpu(TorchFunctionMode):
    """Puts on the CPU whatever is meant for "cuda". It is always active."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.device:
            return function(*args, **kwargs)
        if function is Tensor.pin_memory:
            return args[0] if _is_pinned(args[0]) else _mark_as_pinned(args[0].clone())
        if function is Tensor.record_stream:
            return None
        if function is Tensor.cuda:
            function = Tensor.to
            args = (args[0], "cuda")
            kwargs = {}

        if graphs.graph_in_capture:
            if function in HOST_READS and _is_marked_as_host(args[0]):
                with _disable_current_modes():  # The host's own work is no part of the graph.
                    return function(*args, **kwargs)
            is_blocking_upload = function is torch.tensor and _is_cuda(kwargs.get("device"))
            if function in HOST_READS or is_blocking_upload:
                graphs.sync(function.__name__)

        if function is Tensor.to and _targets_cuda(args, kwargs):
            args = [_cuda_to_cpu(arg) for arg in args]
            if _is_pinned(args[0]):  # Only a pinned tensor is sure to come from the host.
                kwargs["copy"] = True
        if _is_cuda(kwargs.get("device")):
            kwargs["device"] = CPU
        pin_memory = kwargs.pop("pin_memory", False)
        result = function(*args, **kwargs)

        # A string can only be an explicit "cpu" by here. A device tensor's `.device` is no string.
        if isinstance(kwargs.get("device"), str):
            _mark_as_host(result)
        if pin_memory:
            _mark_as_pinned(result)
        return result


def with_cuda_on_cpu(op):
    """Wrap a custom op that is written in Python, since PyTorch suspends modes within an op."""

    @functools.wraps(op)
    def wrapper(*args, **kwargs):
        with torch._C._EnableTorchFunction(), CudaOnCpu():
            return op(*args, **kwargs)

    return wrapper


@contextlib.contextmanager
def separate_memories():
    """A context in which mixing host and device tensors is an error. It can't run compiled code."""
    from_numpy = torch.from_numpy
    with (
        mock.patch.object(graphs, "launch_checks", [_require_on_device]),
        mock.patch.object(torch, "from_numpy", lambda array: _mark_as_host(from_numpy(array))),
        SeparateMemories(),
    ):
        yield


class SeparateMemories(TorchFunctionMode):
    """Follows the host's tensors through each operation.

    A tensor is the host's if it is pinned, comes from NumPy, was made without a device, or was
    computed from such tensors alone.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        inputs = tensors_in((args, kwargs))
        if all(map(_is_on_host, inputs)):
            return self._run_on_host(function, args, kwargs)

        if function == Tensor.device.__get__:
            return torch.device("cuda", 0)
        if function is Tensor.numpy:
            raise TypeError("a tensor on the device was given to NumPy")
        if function in (Tensor.cpu, Tensor.tolist):
            graphs.sync(function.__name__)
        if function is Tensor.cpu:
            return _mark_as_host(args[0].clone())
        if function is not Tensor.copy_:
            _require_on_device(inputs)
        return function(*args, **kwargs)

    def _run_on_host(self, function, args, kwargs):
        if not _targets_cuda(args, kwargs):
            return _mark_as_host(function(*args, **kwargs))
        if function is Tensor.to:
            kwargs = kwargs | {"copy": True}
        return function(*args, **kwargs)


def _require_on_device(tensors):
    # PyTorch lets a scalar stay on the host.
    if any(_is_on_host(tensor) and tensor.dim() > 0 for tensor in tensors):
        raise RuntimeError("a tensor on the host was given to the device")


def _is_cuda(device):
    return isinstance(device, (str, torch.device)) and str(device).startswith("cuda")


def _cuda_to_cpu(argument):
    return CPU if _is_cuda(argument) else argument


def _targets_cuda(args, kwargs):
    """Whether a call such as `tensor.to(device)` or `torch.zeros(device=device)` names the GPU."""
    return any(map(_is_cuda, args[1:])) or _is_cuda(kwargs.get("device"))


def _mark_as_pinned(tensor):
    tensor.untyped_storage().pinned = True
    return tensor


def _is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "pinned", False)


def _mark_as_host(result):
    for tensor in tensors_in(result):
        tensor.untyped_storage().on_host = True
    return result


def _is_marked_as_host(tensor):
    return getattr(tensor.untyped_storage(), "on_host", False)


def _is_on_host(tensor):
    return _is_pinned(tensor) or _is_marked_as_host(tensor)
