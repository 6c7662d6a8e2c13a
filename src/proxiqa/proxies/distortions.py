"""Distortions to label beside a codec's own: classical ones to pretrain on, and small probes that reveal the slope."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from proxiqa.io.images import decode, encode, to_pixels, to_tensor
from proxiqa.proxies.planes import blur, from_opponent, to_opponent
from proxiqa.runtime.devices import send

_STEP, _LOCAL_STEP = 0.3, 0.5  # a probe's size, as a part of the error
_PEAK = 5  # times its RMS, for a direction that is given


def jpeg(images: Tensor, quality: int) -> Tensor:
    decoded = [decode(encode(rgb, "JPEG", quality=quality)) for rgb in to_pixels(images)]
    return to_tensor(np.stack(decoded)).to(images.device)


def classical(reference: Tensor, random: Generator | None = None) -> Tensor:
    """Each image after JPEG, blur or white noise of a random strength."""
    distorted = []
    for image, (kind, strength) in zip(reference.split(1), torch.rand(len(reference), 2, generator=random).tolist()):
        if kind < 0.5:
            distorted.append(jpeg(image, round(3 * 30**strength)))
        elif kind < 0.8:
            distorted.append(image.lerp(blur(image, 1 + int(8 * strength**2)), min(0.2 + 3 * strength, 1)))
        else:
            distorted.append(image + 0.1 * strength * torch.randn(image.shape, generator=random).to(image))
    return torch.cat(distorted).clamp(0, 1)


def _unevenness(planes: Tensor, error: Tensor, random: Generator | None) -> Tensor:
    """N×1×H×W factors that favour, at random, busy or calm places, bright or dark ones, and much or little error."""

    def pooled(values: Tensor) -> Tensor:
        return F.avg_pool2d(values, 8, ceil_mode=True)

    luma = planes[:, :1]
    mean = pooled(luma)
    energies = torch.cat([pooled(luma.square()) - mean.square(), pooled(error[:, :1].square())], dim=1)
    traits = torch.cat([(energies.relu() + 1e-5).log(), mean], dim=1)
    traits = traits - traits.mean(dim=(2, 3), keepdim=True)
    traits = traits / (traits.square().mean(dim=(2, 3), keepdim=True).sqrt() + 1e-6)
    leaning = send(torch.randn(*traits.shape[:2], 1, 1, generator=random), traits.device)
    return F.interpolate((1.5 * (leaning * traits).sum(dim=1, keepdim=True)).sigmoid(), luma.shape[2:], mode="bilinear")


def probe(
    reference: Tensor, distorted: Tensor, apart: bool = False, random: Generator | None = None, local: bool = False
) -> Tensor:
    """Each distorted image moved a little, in a random mix of directions that a codec could learn to move it.

    The directions are sharpening at two scales, contrast, and a blend toward the reference's coarse or fine detail,
    each for luma and for either colour difference. The step is in proportion to the image's error, so that at high
    rates it is as small as the changes that matter there. With ``apart``, an image moves in luma or in chroma only.
    With ``local``, the step is uneven across the image, which shows where a metric looks.
    """
    planes, error = to_opponent(distorted), to_opponent(reference - distorted)
    fine, smooth_error = blur(planes), blur(error, 2)
    centred = planes - planes.mean(dim=(2, 3), keepdim=True)
    directions = (planes - fine, fine - blur(planes, 6), centred, smooth_error, error - smooth_error)

    def size(values: Tensor) -> Tensor:
        return values.square().mean(dim=(2, 3), keepdim=True).sqrt() + 1e-6

    unit = size(error)
    step, floor = torch.zeros_like(planes), _STEP * unit
    weights = torch.stack([torch.randn(unit.shape, generator=random) for _ in directions])
    for direction, weight in zip(directions, send(weights * weights.abs(), unit.device)):  # so that few stand out
        step.addcmul_(direction, weight / (size(direction) + floor))
    if local:
        step = step * _unevenness(planes, error, random)
    if apart:
        luma = send(torch.rand(len(step), 1, 1, 1, generator=random) < 0.5, unit.device)
        unit = unit * torch.cat([luma, ~luma, ~luma], dim=1)
    return (distorted + from_opponent(step * ((_LOCAL_STEP if local else _STEP) * unit / size(step)))).clamp(0, 1)


def probe_along(reference: Tensor, distorted: Tensor, direction: Tensor) -> Tensor:
    """Each distorted image moved as far as a local probe, in a direction whose few largest values are cut."""

    def size(values: Tensor) -> Tensor:
        return values.square().mean(dim=(1, 2, 3), keepdim=True).sqrt() + 1e-12

    direction = (direction / size(direction)).nan_to_num(0.0).clamp(-_PEAK, _PEAK)
    return (distorted + _LOCAL_STEP * size(reference - distorted) * direction / size(direction)).clamp(0, 1)
