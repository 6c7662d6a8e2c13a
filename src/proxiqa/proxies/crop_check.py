"""Whether a metric means the same on a training crop as on the picture around it."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from proxiqa.io.images import to_tensor
from proxiqa.metrics.base import Metric
from proxiqa.metrics.psnr import Mse
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.planes import blur
from proxiqa.proxies.scale import GOOD_JPEG, POOR_JPEG

#: The least side that counts as a picture. A crop of this size needs no check.
PICTURE_SIDE = 384
# Noise harms all crops alike. Blur does not, and would show only how the metric pools.
_KINDS = ("a good JPEG", "a poor JPEG", "fine noise", "coarse noise")
# In steps from the good JPEG to the poor one: between the scores, and between their places on each side's own scale.
_FAR_IN_SCORE, _FAR_IN_PLACE = 0.75, 0.3
_PICTURES, _AGREEING = 5, 2


class Disagreement(NamedTuple):
    #: As a multiple of what is tolerated.
    size: float
    kind: str
    on_crops: float
    on_picture: float


def crop_warning(metric: Metric, pictures: Iterable[np.ndarray], crop: int) -> str | None:
    """What to tell the user if crops and picture disagree on four of the first five H×W×3 ``pictures``."""
    side = max(-(-PICTURE_SIDE // crop), 2) * crop
    if isinstance(metric, Mse) or crop >= PICTURE_SIDE or not metric.can_score(side, side):
        return None
    found: list[Disagreement] = []
    for number, rgb in enumerate(islice(pictures, _PICTURES), 1):
        if (each := disagreement(metric, _middle(rgb, side), crop)).size > 1:
            found.append(each)
        if number - len(found) == _AGREEING:
            return None
    if not found:
        return None
    _, kind, on_crops, on_picture = sorted(found)[len(found) // 2]
    return (
        f"{metric.name} means something else on crops of {crop}×{crop} than on a picture, so the codec may learn the "
        f"wrong thing: it gives {kind} {on_picture:.4g} on {side}×{side} pixels and {on_crops:.4g} on their crops. "
        f"Try data.crop={min(2 * crop, PICTURE_SIDE)}, or give the metric a for_crops() variant"
    )


def disagreement(metric: Metric, picture: Tensor, crop: int) -> Disagreement:
    """The largest, for one picture. Its size is 0 if the picture is too flat to tell."""

    def crops(images: Tensor) -> Tensor:
        return images.unfold(2, crop, crop).unfold(3, crop, crop).movedim(1, 3).flatten(0, 2)

    noise = torch.randn(picture.shape, generator=torch.Generator().manual_seed(0))
    noisy = picture + torch.cat([0.03 * noise, 0.12 * blur(noise[:, :1], 8).expand_as(noise)])
    distorted = torch.cat([jpeg(picture, GOOD_JPEG), jpeg(picture, POOR_JPEG), noisy.clamp(0, 1)])
    references = picture.expand_as(distorted)
    whole = metric.unclipped().label(references, distorted)
    parts = metric.for_crops(crop).label(crops(references), crops(distorted)).view(len(distorted), -1)
    parts = parts[:, parts.isfinite().all(dim=0) & ~metric.blind(crops(picture))].mean(dim=1)

    places = [(scores - scores[0]) / (scores[1] - scores[0]) for scores in (parts, whole)]
    in_score = ((parts - whole) / (whole[1] - whole[0])).abs() / _FAR_IN_SCORE
    in_place = (places[0] - places[1]).abs() / _FAR_IN_PLACE
    # Noise may be far worse than the poor JPEG, and the tolerance grows with it.
    size, kind = (in_score.maximum(in_place) / places[1].abs().clamp(min=1)).nan_to_num(0.0, 0.0).max(dim=0)
    return Disagreement(size.item(), _KINDS[kind], parts[kind].item(), whole[kind].item())


def _middle(rgb: np.ndarray, side: int) -> Tensor:
    """A smaller picture is filled up with its mirror images."""
    rgb = np.pad(rgb, [*((0, max(side - length, 0)) for length in rgb.shape[:2]), (0, 0)], mode="symmetric")
    top, left = ((length - side) // 2 for length in rgb.shape[:2])
    return to_tensor(rgb[top : top + side, left : left + side]).contiguous()
