"""Choosing a device, and using it without making the host wait."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, first_line

Made = TypeVar("Made")
AUTO = "auto"

#: Torch's switches, with the values under which a float is computed in full and the same each time.
_STRICT: tuple[tuple[Any, str, Any], ...] = (
    (torch.backends.cuda.matmul, "fp32_precision", "ieee"),
    (torch.backends.cudnn.conv, "fp32_precision", "ieee"),  # type: ignore[attr-defined]
    (torch.backends.cudnn.rnn, "fp32_precision", "ieee"),  # type: ignore[attr-defined]
    (torch.backends.cudnn, "benchmark", False),
    (torch.backends.cudnn, "deterministic", True),
)
_lock = threading.Lock()
_found: list[list[Any]] = []  # for each open block of `full_precision`, the switches as it found them
_used: list[list[Any]] = []  # for each open block of `constants_in_use`


def best_device() -> str:
    """A GPU if there is one, or else ``cpu``."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return accelerator.type if accelerator else "cpu"


def chosen_device(name: str) -> str:
    device = best_device() if name == AUTO else name
    check_device(device)
    return device


def check_device(device: str | torch.device) -> None:
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ProxiqaError(f"cannot use the device {device}: {first_line(error)}") from error


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32. The switches are the process's, so the last thread to leave puts them back."""
    with _lock:
        _found.append([getattr(owner, name) for owner, name, _ in _STRICT])
        _switch([value for _, _, value in _STRICT])
    try:
        with torch.autocast(device.type, enabled=False), torch.autocast("cpu", enabled=False):
            yield
    finally:
        with _lock:
            _switch(_found.pop())


def _switch(values: list[Any]) -> None:
    # `cudnn.flags`, which pyiqa uses, fails unless this older switch agrees with that of convolutions.
    torch.backends.cudnn.allow_tf32 = values[1] == "tf32"
    for (owner, name, _), value in zip(_STRICT, values):
        setattr(owner, name, value)


def send(values: Tensor, device: torch.device) -> Tensor:
    """The values on ``device``. CUDA copies without a wait only from pinned memory."""
    if values.is_cpu and device.type == "cuda":
        values = values.pin_memory()
    return values.to(device, non_blocking=device.type != "cpu")


def fetch(values: Tensor) -> Callable[[], Tensor]:
    """Start a copy to the CPU, into pinned memory. The result waits for it, in whichever thread calls it."""
    if values.is_cpu or values.is_mps:  # Apple's GPUs cannot be used from two threads
        return values.cpu().detach
    copy = values.to("cpu", non_blocking=True)
    arrived = torch.get_device_module(values.device).current_stream(values.device).record_event()

    def wait() -> Tensor:
        arrived.synchronize()
        return copy

    return wait


def constant(make: Callable[..., Made]) -> Callable[..., Made]:
    """For a function from sizes and a device to tensors that nobody changes. It runs once, or in a compiled graph."""
    kept = lru_cache(maxsize=64)(torch.inference_mode(False)(make))

    def get(*arguments: Any) -> Made:
        if torch.compiler.is_compiling():
            return make(*arguments)
        made = kept(*arguments)
        for used in _used:
            used.append(made)
        return made

    return get


@contextmanager
def constants_in_use() -> Iterator[list[Any]]:
    """Those that the block asks for. A CUDA graph must hold on to them, since their cache may let go."""
    _used.append([])
    try:
        yield _used[-1]
    finally:
        _used.pop()


@constant
def _table(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def table(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """``like.new_tensor(values)``, which is copied to the device only once."""
    return _table(values, like.dtype, like.device)
