"""Metrics from the user: a Python function, or a program that prints a score."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.io.images import Picture, to_pixels, write_picture
from proxiqa.metrics.base import Metric
from proxiqa.runtime import processes
from proxiqa.runtime.plugins import locate, source_digest, stamps

_NUMBER = re.compile(r"(?<![\w.,+-])[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan)(?![\w.]|,\d)", re.IGNORECASE)


class CallableMetric(Metric):
    """``function(reference, distorted)`` as a metric. The other arguments are those of :class:`Metric`.

    Args:
        function: a callable, or its name as ``package.module.name`` or ``file.py:name``.
        inputs: ``tensors`` passes two N×3×H×W batches in [0, 1] and expects N scores; ``arrays`` passes one pair of
            H×W×3 uint8 arrays and ``files`` one pair of PNG paths, and both expect one score.
        differentiable: whether gradients flow through a function of tensors, which allows ``proxy=direct``.
    """

    def __init__(
        self, function: str | Callable[..., Any], inputs: str = "tensors", differentiable: bool = False, **metric: Any
    ) -> None:
        super().__init__(**metric)
        self.function = locate(function) if isinstance(function, str) else function
        if not callable(self.function):
            raise ProxiqaError(f"the function of {self.name} ({function}) is not callable")
        if inputs not in ("tensors", "arrays", "files") or (differentiable and inputs != "tensors"):
            raise ProxiqaError(f"inputs of {self.name} must be tensors, arrays or files, and tensors if differentiable")
        self.inputs = inputs
        self.differentiable = differentiable

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        try:
            if self.inputs == "tensors":
                return torch.as_tensor(self.function(reference, distorted)).flatten()
            pairs = zip(to_pixels(reference), to_pixels(distorted))
            return torch.tensor([self._score_pair(*pair) for pair in pairs], dtype=torch.float64)
        except ProxiqaError:
            raise
        except Exception as error:
            raise ProxiqaError(f"the metric {self.name} failed: {type(error).__name__}: {first_line(error)}") from error

    def _score_pair(self, *pair: Any) -> float:
        if self.inputs == "arrays":
            return float(self.function(*pair))
        with TemporaryDirectory(prefix="proxiqa-") as folder:
            paths = [Path(folder, name) for name in ("reference.png", "distorted.png")]
            for path, rgb in zip(paths, pair):
                write_picture(path, Picture(rgb))
            return float(self.function(*map(str, paths)))

    def identity(self) -> str:
        name = getattr(self.function, "__qualname__", type(self.function).__qualname__)
        return f"{super().identity()} {name} {source_digest(self.function)}"


class CommandMetric(CallableMetric):
    """A program, run without a shell for each pair. The other arguments are those of :class:`Metric`.

    Args:
        command: the program and its arguments, in which ``{reference}`` and ``{distorted}`` stand for two PNG files.
        pattern: a regular expression whose first group is the score. By default the output must hold one number.
        timeout: the seconds that one pair may take.
    """

    def __init__(self, command: Sequence[str], pattern: str | None = None, timeout: float = 60, **metric: Any) -> None:
        super().__init__(self._run, inputs="files", **metric)
        self.command = [str(word) for word in command]
        if isinstance(command, str) or not any("{distorted}" in word for word in self.command):
            raise ProxiqaError(
                f'the command of {self.name} must be a list like [program, "{{reference}}", "{{distorted}}"]'
            )
        try:
            self._pattern = re.compile(pattern) if pattern else _NUMBER
        except re.error as error:
            raise ProxiqaError(f"the pattern of {self.name} is not a regular expression: {error}") from error
        self.timeout = timeout
        self.needs_reference = any("{reference}" in word for word in self.command)

    def _run(self, reference: str, distorted: str) -> float:
        words = [word.replace("{reference}", reference).replace("{distorted}", distorted) for word in self.command]
        output = processes.run(words, name=f"the metric {self.name}", timeout=self.timeout).decode(errors="replace")
        found = list(self._pattern.finditer(output))
        with suppress(ValueError):
            if len(found) == 1:
                return float(found[0][min(self._pattern.groups, 1)])
        raise ProxiqaError(
            f"the metric {self.name} must print one score, but printed {output.strip()[:200]!r}; "
            "`pattern` can pick the score out of other text"
        )

    def identity(self) -> str:
        return f"{super().identity()} {self._pattern.pattern} {stamps(self.command)}"
