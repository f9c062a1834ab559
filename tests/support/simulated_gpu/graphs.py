"""Launches, synchronisations and CUDA graphs."""

import contextlib
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

# The graph that is being captured.
capturing = None
# Of "launches" and "syncs", within `counting`.
tally = None
# Each is called with the tensors of a launch.
launch_checks = []


def _storage(tensor):
    return tensor.untyped_storage().data_ptr()


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def sync(what="synchronize"):
    if capturing:
        raise RuntimeError(f"{what} is not permitted while a stream is capturing")
    count("syncs")


def launch(kernel, *args, **kwargs):
    """Run a kernel that writes into its arguments or, under capture, only record it."""
    count("launches")
    for check in launch_checks:
        check(tensors_in((args, kwargs)))
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        if capturing:
            capturing.record(kernel, args, kwargs)
        else:
            kernel(*args, **kwargs)


class CUDAGraph:
    """Keeps the operations of a capture, with the very memory and scalars that they saw, and replays those alone.

    As on a GPU, a capture computes nothing: its new tensors hold NaN or 0 until the first replay.
    """

    def __init__(self, *_, **__):
        self.steps = []

    def capture_begin(self, *_, **__):
        global capturing
        assert capturing is None, "a capture is under way"
        capturing = self
        RECORDER.__enter__()

    def capture_end(self):
        global capturing
        capturing = None
        RECORDER.__exit__(None, None, None)

    def reset(self):
        self.steps = []

    def record(self, kernel, args, kwargs, results=()):
        # detach() pins the address, shape and strides, whatever becomes of the Python object.
        self.steps.append(
            (kernel, *tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs, results)))
        )

    def replay(self):
        assert not capturing, "a graph is replayed during a capture"
        count("launches")
        with torch.inference_mode(), _disable_current_modes(), torch._C.DisableTorchFunction():
            for kernel, args, kwargs, results in self.steps:
                for kept, new in zip(results, tensors_in(kernel(*args, **kwargs))):
                    kept.copy_(new)


def look_inside(op, args, kwargs):
    """Python runs on the host, so an operation that is written in it counts as those that it calls."""
    if op.namespace in ("vllm", "vllm_ir"):
        return op.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
    return op.decompose(*args, **kwargs)


def waits_for_data(op, args):
    by_mask = any(tensor.dtype == torch.bool for tensor in tensors_in(args[1:]))
    sized_by_data = torch.Tag.dynamic_output_shape in op.tags and (
        op != torch.ops.aten.index.Tensor or by_mask
    )
    return sized_by_data or torch.Tag.data_dependent_output in op.tags


class Recorder(TorchDispatchMode):
    """One for all graphs, since a breakable capture changes graphs in the middle of an operation."""

    def __torch_dispatch__(self, op, _, args=(), kwargs=None):
        kwargs = kwargs or {}
        with self:
            if (result := look_inside(op, args, kwargs)) is not NotImplemented:
                return result
        if waits_for_data(op, args):
            sync(str(op))
        if op.is_view or torch.Tag.inplace_view in op.tags:
            return op(*args, **kwargs)
        if op._schema.is_mutable:
            capturing.record(op, args, kwargs)
            return kwargs.get("out", args[0] if args else None) if op._schema.returns else None
        result = op(*args, **kwargs)
        given = {_storage(tensor) for tensor in tensors_in((args, kwargs))}
        if any(_storage(tensor) not in given for tensor in tensors_in(result)):
            capturing.record(op, args, kwargs, tensors_in(result))
            for tensor in tensors_in(result):
                tensor.fill_(torch.nan if tensor.is_floating_point() else 0)
        return result


RECORDER = Recorder()


@contextlib.contextmanager
def graph(cuda_graph, *_, **__):
    cuda_graph.capture_begin()
    try:
        yield
    finally:
        cuda_graph.capture_end()


def count(what):
    if tally is not None:
        tally[what] += 1


class LaunchCounter(TorchDispatchMode):
    def __torch_dispatch__(self, op, _, args=(), kwargs=None):
        with self:
            if (result := look_inside(op, args, kwargs or {})) is not NotImplemented:
                return result
        if waits_for_data(op, args):
            sync()
        if not (op.is_view or "empty" in op.__name__):
            count("launches")
        return op(*args, **kwargs or {})


@contextlib.contextmanager
def counting():
    """A launch is a kernel, a copy or a replay."""
    global tally
    tally = Counter()
    try:
        with LaunchCounter():
            yield tally
    finally:
        tally = None
