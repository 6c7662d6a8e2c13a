"""A function, a torchmetrics metric, or a piq or pyiqa module, as a metric with no description."""

import copy
import inspect
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.io.images import decode, encode, to_pixels, to_tensor
from proxiqa.metrics.black_box import CallableMetric

_DISTORTED_FIRST = {"torchmetrics", "piq", "pyiqa"}
_DISTORTED = {
    "distorted",
    "dist",
    "preds",
    "pred",
    "prediction",
    "y_pred",
    "output",
    "x_hat",
    "recon",
    "reconstruction",
}
_REFERENCE = {"reference", "ref", "target", "original", "gt", "ground_truth", "y_true"}
_TRIAL_SIDE, _TRIAL_QUALITIES = 256, (90, 5)
_turns = threading.Lock()  # a torchmetrics metric has a state, and labels are made in several threads


class _Call:
    """``function`` with the reference first and images in [0, 1]. A module is copied, so the user's is not touched."""

    def __init__(self, function: Callable[..., Any]) -> None:
        inner = function.func if isinstance(function, partial) else function
        kinds = [inner] if inspect.isroutine(inner) else type(inner).__mro__
        self.libraries = {str(getattr(kind, "__module__", "")).partition(".")[0] for kind in kinds}
        self.stateful = isinstance(function, nn.Module) and hasattr(function, "dist_sync_on_step")
        self.function: Any = function
        if isinstance(function, nn.Module):
            self.function = copy.deepcopy(function).eval().requires_grad_(False)
        if self.stateful:
            self.function.dist_sync_on_step = False
        self.__name__ = getattr(inner, "metric_name", None) or getattr(inner, "__name__", type(inner).__name__)
        self.__qualname__ = self.__name__
        #: Whether one call gives each image's score, and not their mean.
        self.batched = False

        names: list[str] = []
        with suppress(ValueError):  # a function in C may have no signature
            names = list(inspect.signature(getattr(inner, "update" if self.stateful else "forward", inner)).parameters)
        first, second = [*names, "", ""][:2]
        by_name = first in _DISTORTED or (second in _REFERENCE and first not in _REFERENCE)
        self.swapped = by_name or bool(self.libraries & _DISTORTED_FIRST)

        given = function.keywords if isinstance(function, partial) else {}
        # LPIPS takes −1 to 1 unless it is told to normalise.
        usual = {"data_range": 1.0, **({"normalize": True} if self.libraries & {"torchmetrics", "lpips"} else {})}
        self.options = {name: value for name, value in usual.items() if name in names and name not in given}
        span = given.get("data_range", getattr(inner, "data_range", None))
        self.low, self.high = span if isinstance(span, tuple) else (0.0, float(span or 1))
        if self.stateful and getattr(inner, "normalize", None) is False:
            self.low = -1.0

    def __call__(self, reference: Tensor, distorted: Tensor) -> Tensor:
        if self.batched:
            return self.once(reference, distorted)
        return torch.cat([self.once(*pair) for pair in zip(reference.split(1), distorted.split(1))])

    def once(self, reference: Tensor, distorted: Tensor) -> Tensor:
        function, device = self.function, reference.device
        if isinstance(function, nn.Module):
            device = next(chain(function.parameters(), function.buffers()), reference).device
        pair = (distorted, reference) if self.swapped else (reference, distorted)
        images = [(self.low + (self.high - self.low) * each).to(device).contiguous() for each in pair]
        if not self.stateful:
            scores = function(*images[: 1 if getattr(function, "metric_mode", "") == "NR" else 2], **self.options)
        else:
            with _turns:
                function.reset()
                scores = function(*images)
        return torch.as_tensor(scores).flatten().to(reference.device)


def foreign_metric(function: Callable[..., Any]) -> CallableMetric:
    """Its direction is the one that it states, or else the one in which it ranks two JPEGs of a made-up picture."""
    call = _Call(function)
    metric = CallableMetric(call, name=call.__name__)
    with torch.inference_mode(False), torch.enable_grad():
        reference, distorted = _trial()
        try:
            scores = metric.score(reference, distorted)
        except ProxiqaError as error:
            raise ProxiqaError(
                f"{error}; it was tried on 1×3×{_TRIAL_SIDE}×{_TRIAL_SIDE} tensors, "
                "so describe any other kind with proxiqa.CallableMetric"
            ) from error
        with suppress(Exception):  # it may go through NumPy
            metric.differentiable = call(reference[:1], distorted[:1].clone().requires_grad_()).requires_grad
    if len(scores) != len(reference):
        raise ProxiqaError(f"the metric {metric.name} must give one number an image, but gave {len(scores) // 2}")
    with torch.no_grad(), suppress(Exception):  # it may take only one image
        together = call.once(reference, distorted)
        call.batched = together.shape == scores.shape and torch.allclose(together, scores, rtol=1e-3)

    good, poor = scores.tolist()
    if (stated := getattr(function, "higher_is_better", None)) is not None:
        metric.higher_is_better = bool(stated)
    elif (stated := getattr(function, "lower_better", None)) is not None:
        metric.higher_is_better = not stated
    elif good == poor or math.isnan(good - poor):
        raise ProxiqaError(
            f"{metric.name} gives a good JPEG {good:g} and a poor one {poor:g}, so its direction is unknown; "
            "state higher_is_better with proxiqa.CallableMetric"
        )
    else:
        metric.higher_is_better = good > poor
    return metric


def _trial() -> tuple[Tensor, Tensor]:
    """Noise with a photo's spectrum, twice, and a good and a poor JPEG of it."""
    random = torch.Generator().manual_seed(0)
    octaves = (torch.randn(1, 4, _TRIAL_SIDE >> scale, _TRIAL_SIDE >> scale, generator=random) for scale in range(7))
    noise = torch.cat([F.interpolate(each, _TRIAL_SIDE, mode="bilinear") for each in octaves]).sum(dim=0, keepdim=True)
    (rgb,) = to_pixels(0.5 + 0.06 * noise[:, :1] + 0.02 * noise[:, 1:])
    versions = [decode(encode(rgb, "JPEG", quality=quality)) for quality in _TRIAL_QUALITIES]
    return to_tensor(np.stack([rgb, rgb])), to_tensor(np.stack(versions))
