"""Non-separable lifting with learned predictors and update (FCNN-LS: Dardouri, Kaaniche, Benazza-Benyahia, Pesquet).

A level splits a plane into four phases, and replaces each in turn. The inverse takes the same steps backward::

    x0 x1      diagonal       x3 −= P3(x0, x1, x2)        40 inputs
    x2 x3      vertical       x2 −= P2(x0, x1, x3)        22
               horizontal     x1 −= P1(x0, x3)            14
               approximation  x0 += U(x1, x2, x3)          8

Each operator is that of the 5/3 wavelet plus a network which starts at zero. Rounding it maps integers to integers
(Calderbank, Daubechies, Sweldens and Yeo 1998). Planes are P×H×W in 8-bit units, and coefficients stay in place.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.exact import on_grid
from proxiqa.codecs.layers import fold, unfold
from proxiqa.runtime.devices import constant, table

#: 8-bit levels to a unit of the networks' inputs and outputs.
UNIT = 32
_CHUNK = 1024  # positions whose activations stay in a CPU's cache


class Window(NamedTuple):
    """The samples of one phase around the target."""

    phase: int
    rows: int
    columns: int
    #: What the 5/3 wavelet gives each of the nearest.
    weight: float

    def nearest(self) -> "Window":
        return self._replace(rows=2 - self.rows % 2, columns=2 - self.columns % 2)


class Step(NamedTuple):
    """``phases[target] −= operator(windows)``, so the update's operator is −U."""

    target: int
    windows: tuple[Window, ...]


STEPS = (
    Step(3, (Window(0, 4, 4, -1 / 4), Window(1, 4, 3, 1 / 2), Window(2, 3, 4, 1 / 2))),
    Step(2, (Window(0, 4, 3, 1 / 2), Window(1, 2, 4, 0), Window(3, 1, 2, -1 / 4))),
    Step(1, (Window(0, 3, 4, 1 / 2), Window(3, 2, 1, -1 / 4))),
    Step(0, (Window(1, 1, 2, -1 / 4), Window(2, 2, 1, -1 / 4), Window(3, 2, 2, 1 / 16))),
)


def rounded(values: Tensor) -> Tensor:
    """⌊values + ½⌋, with a straight-through gradient."""
    return (values.detach() + 0.5).floor() + (values - values.detach())


@constant
def _mirrored(length: int, parity: int, span: int, device: torch.device) -> Tensor:
    """Along one axis, the samples that windows of ``span`` cover, with the plane mirrored about its outer pixels."""
    period = 4 * length - 2
    pixels = (parity + 1 - span + 2 * torch.arange(length + span - 1, device=device)) % period
    return torch.minimum(pixels, period - pixels) // 2


def _samples(phases: Sequence[Tensor], target: int, window: Window) -> Tensor:
    """P×h×w×(rows·columns)."""
    values = phases[window.phase]
    for axis, parity, span in ((1, target // 2, window.rows), (2, target % 2, window.columns)):
        values = values.index_select(axis, _mirrored(values.shape[axis], parity, span, values.device))
    return values.unfold(1, window.rows, 1).unfold(2, window.columns, 1).flatten(3)


class _Prelu(torch.autograd.Function):
    """``F.prelu`` with one slope. Torch's own gradient is not vectorised on a CPU, and took a third of a step."""

    @staticmethod
    def forward(context: Any, values: Tensor, slope: Tensor) -> Tensor:
        context.save_for_backward(values, slope)
        return F.prelu(values, slope.to(values.dtype))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        values, slope = context.saved_tensors
        of_slope = values.clamp(max=0).mul_(gradient).sum().to(slope.dtype)[None]
        return torch.ops.aten.threshold_backward(gradient, values, 0).lerp_(gradient, slope.to(values.dtype)), of_slope


class Prelu(nn.PReLU):
    def forward(self, values: Tensor) -> Tensor:
        return _Prelu.apply(values, self.weight)


class Operator(nn.Module):
    """Dense layers with PReLU, and a linear filter beside them. With no ``hidden`` layers it is the 5/3's operator.

    The lossy and the lossless transform each have a row of ``last`` and of ``linear``. The networks see pixels less the
    5/3's prediction and have no biases, so that brightness does not matter and a flat plane has no details.
    """

    def __init__(self, step: Step, hidden: Sequence[int]) -> None:
        super().__init__()
        self.target, self.learned = step.target, bool(hidden)
        self.windows = step.windows if hidden else tuple(window.nearest() for window in step.windows)
        self.taps = tuple(
            window.weight * (abs(2 * row + 1 - window.rows) < 2 and abs(2 * column + 1 - window.columns) < 2)
            for window in self.windows
            for row in range(window.rows)
            for column in range(window.columns)
        )
        self.is_pixel = tuple(
            each.phase < self.target for each in self.windows for _ in range(each.rows * each.columns)
        )
        if hidden:
            self.layers = nn.Sequential()
            for inputs, outputs in pairwise([len(self.taps), *hidden]):
                self.layers.extend([dense := nn.Linear(inputs, outputs, bias=False), Prelu()])
                nn.init.kaiming_normal_(dense.weight, 0.25)
            self.last = nn.Parameter(torch.zeros(2, hidden[-1]))
            self.linear = nn.Parameter(torch.zeros(2, len(self.taps)))

    def forward(self, phases: Sequence[Tensor], lossless: bool) -> tuple[Tensor, list[Tensor]]:
        """What to take from the target, P×h×w, and the inputs of ``last`` and of ``linear``, each P×h×w×C."""
        samples = torch.cat([_samples(phases, self.target, window) for window in self.windows], dim=3)
        rows = samples.flatten(0, 2)
        with torch.autocast(rows.device.type, enabled=False):  # half precision is too coarse for a pixel
            value = rows @ table(self.taps, rows)
            if not self.learned:
                return value.view(samples.shape[:3]), []
            inputs = on_grid(torch.addr(rows, value, table(self.is_pixel, rows), alpha=-1).div_(UNIT))
            value = value + UNIT * (inputs @ self.linear[int(lossless)])
        whole = torch.is_grad_enabled() or not rows.is_cpu
        features = on_grid(self.layers(inputs) if whole else torch.cat([*map(self.layers, inputs.split(_CHUNK))]))
        value = value + UNIT * (features @ self.last[int(lossless)])
        return value.view(samples.shape[:3]), [each.unflatten(0, samples.shape[:3]) for each in (features, inputs)]

    def last_layer(self) -> tuple[Tensor, Tensor]:
        return self.last, self.linear


#: From a predictor, its level, its last layer's inputs and its details, the details under a new last layer.
Refit = Callable[[Operator, int, Tensor, Tensor], Tensor]


class Wavelet(nn.Module):
    """``levels`` levels, of which the finest ``learned`` have networks of the ``hidden`` widths."""

    def __init__(self, levels: int, learned: int = 0, hidden: Sequence[int] = ()) -> None:
        super().__init__()
        self.levels: Any = nn.ModuleList(
            nn.ModuleList(Operator(step, hidden if level < learned else ()) for step in STEPS)
            for level in range(levels)
        )

    def analyse(self, planes: Tensor, lossless: bool, refit: Refit | None = None, level: int = 0) -> Tensor:
        if level == len(self.levels):
            return planes
        phases = _split(planes)
        for operator in self.levels[level]:
            value, features = operator(phases, lossless)
            result = phases[operator.target] - (rounded(value) if lossless else value)
            if refit and operator.learned and operator.target:
                result = refit(operator, level, torch.cat(features, dim=3), result)
            phases[operator.target] = result
        return _merge([self.analyse(phases[0], lossless, refit, level + 1), *phases[1:]])

    def synthesise(self, coefficients: Tensor, lossless: bool, level: int = 0) -> Tensor:
        if level == len(self.levels):
            return coefficients
        phases = _split(coefficients)
        phases[0] = self.synthesise(phases[0], lossless, level + 1)
        for operator in reversed(self.levels[level]):
            value = operator(phases, lossless)[0]
            phases[operator.target] = phases[operator.target] + (rounded(value) if lossless else value)
        return _merge(phases)


def _split(planes: Tensor) -> list[Tensor]:
    return list(fold(planes[..., None], 2).unbind(3))


def _merge(phases: Sequence[Tensor]) -> Tensor:
    return unfold(torch.stack(list(phases), dim=3), 2)[..., 0]
