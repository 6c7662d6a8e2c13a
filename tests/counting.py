"""What a step asks of a device: the operators that it launches, the host's waits, and the copies either way."""

import collections
import sys

import lightning
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
_READS = {aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.nonzero, aten.equal, aten.masked_select}
_READS |= {aten._linalg_check_errors}
_FREE = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided, aten._unsafe_view}
KINDS = OPERATOR, WAIT, TO_DEVICE, TO_HOST = ("operators", "waits", "copies to the device", "copies to the host")


def _kinds(operation, arguments, options, result):
    """A blocking copy is a wait whichever way it goes, since CUDA ends it by draining the stream."""
    kind, tensors = operation.overloadpacket, filter(torch.is_tensor, tree_leaves((arguments, options, result)))
    if all(each.is_cpu for each in tensors):
        return []
    if kind is aten.lift_fresh:  # of torch.tensor(values, device=...)
        return [TO_DEVICE, WAIT]
    if kind in (aten.copy_, aten._to_copy) and arguments[kind is aten.copy_].is_cpu != result.is_cpu:
        blocks = not (options.get("non_blocking") or any(arguments[2:]))
        return [TO_HOST if result.is_cpu else TO_DEVICE, *[WAIT] * blocks]
    masks = arguments[1] if kind in (aten.index, aten.index_put, aten.index_put_) else []
    if kind in _READS or any(each is not None and each.dtype == torch.bool for each in masks):
        return [WAIT]
    return [] if operation.is_view or kind in _FREE or torch.Tag.inplace_view in operation.tags else [OPERATOR]


def _place():
    frame = sys._getframe()
    while frame and "/proxiqa/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.rpartition('/proxiqa/')[2]}:{frame.f_lineno}" if frame else "elsewhere"


class Counter(TorchDispatchMode):
    """Sees this thread and its backward passes. For each kind, `seen` counts each operator at each of our lines."""

    def __init__(self):
        super().__init__()
        self.seen = {kind: collections.Counter() for kind in KINDS}

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        for kind in _kinds(operation, arguments, options or {}, result):
            self.seen[kind][_place(), operation.overloadpacket.__name__] += 1
        return result


class CountSteps(lightning.Callback):
    """Counts from the start of step `first` to that of the run's last, which is logged, into `CountSteps.counter`."""

    counter = None

    def __init__(self, first):
        self.first = first

    def on_train_batch_start(self, trainer, module, *_):
        assert module.device.type != "cpu"
        if trainer.global_step + 1 == self.first:
            CountSteps.counter = Counter().__enter__()
        elif trainer.global_step + 1 == trainer.max_steps:
            CountSteps.counter.__exit__(None, None, None)


class Stopper(lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == self.step


class NoSynchronising(lightning.Callback):
    """Has CUDA raise an error if the host waits in a step that is not logged, once the first few are over."""

    def on_train_batch_start(self, trainer, module, *_):
        torch.cuda.set_sync_debug_mode("error" if trainer.global_step > 4 and not module.logs_this_step else "default")

    def on_exception(self, *_):
        torch.cuda.set_sync_debug_mode("default")
