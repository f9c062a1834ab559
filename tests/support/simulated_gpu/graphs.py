"""Kernel launches, syncs with the device, and CUDA graphs."""

import contextlib
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

# The CUDAGraph that is being captured, if any.
graph_in_capture = None
# Functions that are called with the tensors of each launch.
launch_checks = []
# Within `counting`, the numbers of "launches" and "syncs" so far.
_counts = None


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def sync(operation="synchronize"):
    """The host waits for the device."""
    if graph_in_capture:
        raise RuntimeError(f"{operation} is not permitted while a stream is capturing")
    _count("syncs")


def launch(kernel, *args, **kwargs):
    """Run a kernel that writes into its arguments. During a capture, only record it."""
    _count("launches")
    for check in launch_checks:
        check(tensors_in((args, kwargs)))
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        if graph_in_capture:
            graph_in_capture.record(kernel, args, kwargs)
        else:
            kernel(*args, **kwargs)


class GraphNode(NamedTuple):
    kernel: Callable
    args: tuple
    kwargs: dict
    outputs: list[Tensor]  # The tensors that the kernel returned at capture. A replay refills them.


class CUDAGraph:
    """Replays the captured operations, on the memory and with the scalars that they had at capture.

    As on a GPU, a capture computes nothing. Its new tensors hold NaN or 0 until the first replay.
    """

    def __init__(self, *args, **kwargs):
        self.nodes = []

    def capture_begin(self, *args, **kwargs):
        global graph_in_capture
        assert graph_in_capture is None, "another graph is being captured"
        graph_in_capture = self
        _RECORDER.__enter__()

    def capture_end(self):
        global graph_in_capture
        graph_in_capture = None
        _RECORDER.__exit__(None, None, None)

    def reset(self):
        self.nodes = []

    def record(self, kernel, args, kwargs, outputs=()):
        # detach() freezes the address, shape and strides, whatever becomes of the Python object.
        args, kwargs, outputs = tree_map_only(Tensor, Tensor.detach, (args, kwargs, outputs))
        self.nodes.append(GraphNode(kernel, args, kwargs, outputs))

    def replay(self):
        assert not graph_in_capture, "a graph was replayed during a capture"
        _count("launches")
        with torch.inference_mode(), _disable_current_modes(), torch._C.DisableTorchFunction():
            for node in self.nodes:
                results = tensors_in(node.kernel(*node.args, **node.kwargs))
                for output, result in zip(node.outputs, results):
                    output.copy_(result)


@contextlib.contextmanager
def capture(cuda_graph, *args, **kwargs):
    """Takes the place of `torch.cuda.graph`."""
    cuda_graph.capture_begin()
    try:
        yield
    finally:
        cuda_graph.capture_end()


@contextlib.contextmanager
def counting():
    """Yield a Counter of "launches" and "syncs". A launch is a kernel, a copy or a replay."""
    global _counts
    _counts = Counter()
    try:
        with LaunchCounter():
            yield _counts
    finally:
        _counts = None


class KernelDispatchMode(TorchDispatchMode):
    """Calls `run_op` for each PyTorch operation that would reach the device."""

    def run_op(self, op, args, kwargs):
        raise NotImplementedError

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # An op that is written in Python runs on the host. The device sees the ops that it calls.
        with self:
            if op.namespace in ("vllm", "vllm_ir"):
                cpu_key = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                result = op.redispatch(cpu_key, *args, **kwargs)
            else:
                result = op.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        if _needs_sync(op, args):
            sync(str(op))
        return self.run_op(op, args, kwargs)


class LaunchCounter(KernelDispatchMode):
    def run_op(self, op, args, kwargs):
        only_allocates = "empty" in op.__name__
        if not (op.is_view or only_allocates):
            _count("launches")
        return op(*args, **kwargs)


class GraphRecorder(KernelDispatchMode):
    """Adds each operation to the graph that is being captured."""

    def run_op(self, op, args, kwargs):
        if op.is_view or torch.Tag.inplace_view in op.tags:
            return op(*args, **kwargs)

        if op._schema.is_mutable:
            graph_in_capture.record(op, args, kwargs)
            if not op._schema.returns:
                return None
            return kwargs["out"] if "out" in kwargs else args[0]

        # The op runs only to allocate its outputs, and their values are then erased.
        result = op(*args, **kwargs)
        outputs = tensors_in(result)
        input_addresses = {_storage_address(tensor) for tensor in tensors_in((args, kwargs))}
        if any(_storage_address(output) not in input_addresses for output in outputs):
            graph_in_capture.record(op, args, kwargs, outputs)
            for output in outputs:
                output.fill_(torch.nan if output.is_floating_point() else 0)
        return result


# All graphs share one, because vLLM's breakable capture switches graphs in the middle of an op.
_RECORDER = GraphRecorder()


def _needs_sync(op, args):
    """Whether the host needs values from the device, for the op's result or for its shape."""
    if torch.Tag.data_dependent_output in op.tags:
        return True
    if op == torch.ops.aten.index.Tensor:  # Only a boolean index makes its shape depend on values.
        return any(index.dtype == torch.bool for index in tensors_in(args[1:]))
    return torch.Tag.dynamic_output_shape in op.tags


def _storage_address(tensor):
    return tensor.untyped_storage().data_ptr()


def _count(event):
    if _counts is not None:
        _counts[event] += 1
