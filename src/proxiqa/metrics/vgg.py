"""LPIPS and DISTS, which compare the feature maps of ImageNet's VGG16.

The learned weights come from the authors' packages. Their networks are not run, since they hold all maps of a picture
at once, about 1 GB a megapixel, and take VGG16 from one host only.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import find_spec
from itertools import compress
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import UnavailableError, first_line, needs_extra
from proxiqa.io.tensor_files import foreign_weights, read_pickled_tensors
from proxiqa.metrics.base import Metric
from proxiqa.metrics.filters import separable, strips
from proxiqa.runtime.devices import constant, send, table

_HUB_MODEL = "timm/vgg16.tv_in1k"  # torchvision's IMAGENET1K_V1
_STAGES = ((0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28))  # torchvision's numbers of the convolutions
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_STRIDE, _REACH = 16, 112  # of the last stage, in pixels

Layers = list[list[tuple[Tensor, Tensor]]]


@cache
def _vgg16(weights: str | None) -> Layers:
    with foreign_weights(Path(weights or _download()), "VGG16") as state:
        return [
            [(state[f"features.{at}.weight"].clone(), state[f"features.{at}.bias"].clone()) for at in stage]
            for stage in _STAGES
        ]


@constant
def _vgg16_on(weights: str | None, dtype: torch.dtype, device: torch.device) -> Layers:
    return [[(weight.to(device, dtype), bias.to(device, dtype)) for weight, bias in stage] for stage in _vgg16(weights)]


def _download() -> str:
    with needs_extra("VGG16"):
        from huggingface_hub import hf_hub_download
    try:
        return hf_hub_download(_HUB_MODEL, "model.safetensors")
    except OSError as error:
        raise UnavailableError(
            f"cannot download {_HUB_MODEL} ({first_line(error)}); name a file of VGG16 as the metric's `weights`"
        ) from error


def _from_package(package: str, file: str) -> dict[str, Tensor]:
    with needs_extra(package):
        if not (spec := find_spec(package)) or not spec.origin:
            raise ModuleNotFoundError(name=package)
    return read_pickled_tensors(Path(spec.origin).parent / file)


def _max_pool(maps: Tensor) -> Tensor:
    return F.max_pool2d(maps, 2)


def vgg16_layers(
    images: Tensor, weights: str | None = None, pool: Callable[[Tensor], Tensor] = _max_pool
) -> Iterator[Tensor]:
    """The maps after each of the 13 convolutions and its ReLU, for N×3×H×W RGB in [0, 1]."""
    maps = (images - table(_MEAN, images)[:, None, None]) / table(_DEVIATION, images)[:, None, None]
    maps = maps.contiguous(memory_format=torch.channels_last)
    for number, stage in enumerate(_vgg16_on(weights, images.dtype, images.device)):
        maps = pool(maps) if number else maps
        for weight, bias in stage:
            maps = F.conv2d(maps, weight, bias, padding=1).relu_()
            yield maps


class _VggMetric(Metric):
    """``weights`` is a file with torchvision's VGG16, in place of the one from the Hugging Face hub."""

    differentiable = on_device = True

    def __init__(self, name: str, high: float, weights: str | None, share: float) -> None:
        super().__init__(name, (0, high), higher_is_better=False, min_size=2 * _STRIDE, share=share)
        self._weights = weights
        self.backbone = hashlib.sha256(_vgg16(weights)[-1][-1][1].numpy().tobytes()).hexdigest()

    @property
    def conditions(self) -> str:
        return "RGB, 8 bits, by VGG16 at full size"

    def _stages(self, images: Tensor, pool: Callable[[Tensor], Tensor]) -> Iterator[Tensor]:
        ends = (number == stage[-1] for stage in _STAGES for number in stage)
        return compress(vgg16_layers(images, self._weights, pool), ends)

    def _means(
        self, pair: tuple[Tensor, Tensor], pool: Callable[[Tensor], Tensor], local: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """For each stage, the means over space of what ``local`` sums over both pictures' maps, joined by channel."""
        sums: list[Tensor | float] = [0.0] * len(_STAGES)
        places = [0] * len(_STAGES)
        for rows, own in strips(pair[0], _REACH, _STRIDE):
            for number, both in enumerate(zip(*(self._stages(each[:, :, rows], pool) for each in pair))):
                x, y = (each[:, :, own.start * _STRIDE >> number : own.stop * _STRIDE >> number] for each in both)
                sums[number] += local(x, y)
                places[number] += x[0, 0].numel()
        return torch.cat([torch.as_tensor(total) / count for total, count in zip(sums, places)], dim=-1)


class Lpips(_VggMetric):
    """LPIPS 0.1 with VGG16 (Zhang, Isola, Efros, Shechtman and Wang 2018): ``Σ w_c·mean((x_c/‖x‖ − y_c/‖y‖)²)``."""

    def __init__(self, weights: str | None = None, share: float = 0.6) -> None:
        head = _from_package("lpips", "weights/v0.1/vgg.pth")
        super().__init__("lpips", float("inf"), weights, share)
        self._head = torch.cat([head[f"lin{stage}.model.1.weight"].flatten() for stage in range(len(_STAGES))])

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        def differences(x: Tensor, y: Tensor) -> Tensor:
            return (F.normalize(x, eps=1e-10) - F.normalize(y, eps=1e-10)).square().sum(dim=(2, 3))

        means = self._means((reference, distorted), _max_pool, differences)
        return means @ send(self._head, means.device).to(means.dtype)


def _l2_pool(maps: Tensor) -> Tensor:
    """The root of the mean square under a Hann window."""
    return (separable(F.pad(maps.square(), (1, 1, 1, 1)), (0.25, 0.5, 0.25), 2) + 1e-12).sqrt()


def _moments(x: Tensor, y: Tensor) -> Tensor:
    """The sums of x, y, x² + y² and (x − y)², as 4×N×C: doubles where they exist, as a variance is a difference."""
    rows = torch.stack([each.sum(dim=3) for each in (x, y, x.square() + y.square(), (x - y).square())])
    return (rows.double() if rows.is_cpu or rows.is_cuda else rows).sum(dim=3)


class Dists(_VggMetric):
    """DISTS (Ding, Ma, Wang and Simoncelli 2020): ``1 − Σ (α_c·l_c + β_c·s_c)`` over the pixels and five stages.

    Of a channel's global moments, ``l = (2·μx·μy + c) / (μx² + μy² + c)`` and ``s = (2·σxy + c) / (σx² + σy² + c)``.
    """

    def __init__(self, weights: str | None = None, share: float = 0.6) -> None:
        head = _from_package("DISTS_pytorch", "weights.pt")
        super().__init__("dists", 2, weights, share)
        #: α, then β.
        self.weights = torch.cat([head[name].detach().flatten() for name in ("alpha", "beta")])
        self.weights /= self.weights.sum()

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        terms = self.terms(reference, distorted)
        return (terms @ send(self.weights, terms.device).to(terms.dtype)).clamp(min=0).to(reference)

    def terms(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N×2950: each channel's 1 − l, then its 1 − s. They are exactly 0 for an identical pair."""
        of_pixels = _moments(reference, distorted) / reference[0, 0].numel()
        mu_x, mu_y, energy, error = torch.cat([of_pixels, self._means((reference, distorted), _l2_pool, _moments)], -1)
        shift, level = (mu_x - mu_y).square(), mu_x.square() + mu_y.square()
        return torch.cat([shift / (level + 1e-6), (error - shift) / ((energy - level).clamp(min=0) + 1e-6)], dim=1)
