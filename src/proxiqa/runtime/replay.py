"""Replaying a function's kernels as a CUDA graph, which costs the host one launch in place of thousands."""

import gc
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from proxiqa.runtime.devices import constants_in_use

Result = TypeVar("Result")
_PLAIN_CALLS = 2  # in which cuDNN picks its algorithms, and whatever is made on demand is made


class Replay:
    """For one function, which must not wait for the device, nor depend on anything in Python but its ``key``.

    The tensors that it reads besides its arguments must stay where they are, and the next call overwrites its result.
    Without a ``device`` it is simply called.
    """

    def __init__(self, device: torch.device | None = None) -> None:
        self._stream = torch.cuda.Stream(device) if device else None
        self._key: Hashable = None
        self._calls = 0
        self._graph: torch.cuda.CUDAGraph | None = None
        self._arguments: list[Tensor] = []
        self._result: Any = None

    def __call__(self, function: Callable[..., Result], *arguments: Tensor | float, key: Hashable = None) -> Result:
        """On CUDA a number reaches the function as a tensor."""
        if self._stream is None:
            return function(*arguments)
        key = key, *(each.shape for each in arguments if isinstance(each, Tensor))
        if key != self._key:
            self._key, self._calls, self._graph, self._result = key, 0, None, None
            self._arguments = [
                torch.empty_like(each) if isinstance(each, Tensor) else torch.empty((), device=self._stream.device)
                for each in arguments
            ]
        for own, given in zip(self._arguments, arguments):
            (own.copy_ if isinstance(given, Tensor) else own.fill_)(given)  # type: ignore[arg-type]
        self._calls += 1
        if self._calls <= _PLAIN_CALLS:
            return self._on_own_stream(function, self._stream)
        self._graph = self._graph or self._capture(function)
        self._graph.replay()
        return self._result

    def _on_own_stream(self, function: Callable[..., Result], stream: torch.cuda.Stream) -> Result:
        usual = torch.cuda.current_stream(stream.device)
        stream.wait_stream(usual)
        with torch.cuda.stream(stream):
            result = function(*self._arguments)
        usual.wait_stream(stream)
        return result

    def _capture(self, function: Callable[..., Any]) -> torch.cuda.CUDAGraph:
        graph, collects = torch.cuda.CUDAGraph(), gc.isenabled()
        gc.disable()  # freeing another graph would spoil this one
        try:
            # Other threads go on pinning batches and waiting for labels.
            capture = torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local")
            with constants_in_use() as self._constants, capture:
                self._result = function(*self._arguments)
        finally:
            if collects:
                gc.enable()
        return graph
