"""An emulated accelerator, "gadget", which computes on the CPU but is as strict as a real one.

It refuses tensors that were left on the CPU and what Apple's GPUs lack. A process can register it only once and for
good, so it is imported only by processes of their own.
"""

from types import SimpleNamespace

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.optim.optimizer import _foreach_supported_types as _foreach_types_of_optimizers
from torch.utils._foreach_utils import _foreach_supported_types
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_LACKING = {aten.take}
_CROSSING = {aten.copy_, aten._to_copy, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def manual_seed(self, seed):
        """It draws from the CPU's generator."""

    def current_stream(self, device):
        """Its work is always done."""
        return SimpleNamespace(record_event=lambda: SimpleNamespace(synchronize=lambda: None))


_setup_privateuseone_for_python_backend("gadget", _Backend())
DEVICE = torch.device("gadget", 0)


class OnGadget(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise TypeError("the gadget has no float64")
        made = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=DEVICE
        )
        made.inner = inner
        return made

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _run(operation, arguments, options or {})


for _types in (_foreach_supported_types, _foreach_types_of_optimizers):  # as for a GPU's plain tensors
    _types.append(OnGadget)
torch.__future__.set_overwrite_module_params_on_conversion(True)


def _run(operation, arguments, options):
    kind, tensors = (
        operation.overloadpacket,
        [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)],
    )
    if kind in _LACKING:
        raise NotImplementedError(f"the gadget has no {kind}")
    if kind not in _CROSSING and any(each.is_cpu and each.ndim for each in tensors):
        raise RuntimeError(f"{kind} got tensors on the gadget and on the CPU")
    leaves = torch.device(options.get("device") or DEVICE).type == "cpu" or (kind is aten.copy_ and arguments[0].is_cpu)
    if operation is aten.convolution_overrideable.default:
        operation = aten.convolution.default
    inner, settings = tree_map(lambda each: each.inner if isinstance(each, OnGadget) else each, (arguments, options))
    if operation is aten.convolution_backward_overrideable.default:
        result = aten.convolution_backward(*inner[:3], [inner[2].shape[1 if inner[6] else 0]], *inner[3:])
    else:
        result = operation(*inner, **{**settings, **({"device": "cpu"} if "device" in settings else {})})
    if leaves:
        return result.clone() if kind is aten._to_copy else result
    wrapped = tree_map(lambda each: OnGadget(each) if torch.is_tensor(each) else each, result)
    return return_and_correct_aliasing(operation, arguments, options, wrapped) if result is not None else None


_library = torch.library.Library("aten", "IMPL")
for _factory in (aten.empty.memory_format, aten.empty_strided.default):
    _library.impl(
        _factory,
        lambda *given, _factory=_factory, **options: _run(_factory, given, {**options, "pin_memory": None}),
        "PrivateUse1",
    )
for _factory in (aten.arange.start_step, aten.eye.default):
    _library.impl(_factory, lambda *given, _factory=_factory, **options: _run(_factory, given, options), "PrivateUse1")
_library.impl(
    "_copy_from",
    lambda source, target, non_blocking=False: _run(aten.copy_.default, (target, source), {}),
    "PrivateUse1",
)


class Gadget(Accelerator):
    def setup_device(self, device):
        """There is nothing to set up."""

    def teardown(self):
        """Nor to tear down."""

    parse_devices = staticmethod(lambda devices: [0])
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "gadget")


def strategy():
    return SingleDeviceStrategy(DEVICE, Gadget())


#: The overrides that train on it.
OVERRIDES = ["~trainer.strategy", "+trainer.strategy._target_=second_device.strategy"]
