"""Distortions to label beside a codec's own: classical ones to pretrain on, and small probes that reveal the slope.

Random choices come from torch's global generator, which training seeds at every step.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.images import decode, encode, to_pixels, to_tensor


def jpeg(images: Tensor, quality: int) -> Tensor:
    decoded = [decode(encode(rgb, "JPEG", quality=quality)) for rgb in to_pixels(images)]
    return to_tensor(np.stack(decoded)).to(images.device)


def _blur(images: Tensor, passes: int = 1) -> Tensor:
    """A 3×3 binomial filter, ``passes`` times."""
    taps = images.new_tensor([0.25, 0.5, 0.25])
    kernel = torch.outer(taps, taps).repeat(3, 1, 1, 1)
    images = F.pad(images, (passes,) * 4, mode="replicate")
    for _ in range(passes):
        images = F.conv2d(images, kernel, groups=3)
    return images


def classical(reference: Tensor) -> Tensor:
    """Each image after JPEG, blur or white noise of a random strength."""
    distorted = []
    for image, (kind, strength) in zip(reference.split(1), torch.rand(len(reference), 2).tolist()):
        if kind < 0.5:
            distorted.append(jpeg(image, round(3 * 30**strength)))
        elif kind < 0.8:
            distorted.append(image.lerp(_blur(image, 1 + int(8 * strength**2)), min(0.2 + 3 * strength, 1)))
        else:
            distorted.append(image + 0.1 * strength * torch.randn_like(image))
    return torch.cat(distorted).clamp(0, 1)


def probe(reference: Tensor, distorted: Tensor) -> Tensor:
    """Each distorted image moved a little, in a random mix of directions that a codec could learn to move it.

    The step is in proportion to the image's error, so that it is as small at high rates as the changes that matter there.
    """
    error = reference - distorted
    fine, coarse = _blur(distorted), _blur(distorted, 6)
    centred = distorted - distorted.mean(dim=(2, 3), keepdim=True)
    smooth_error = _blur(error, 2)
    directions = torch.stack([distorted - fine, fine - coarse, centred, smooth_error, error - smooth_error])
    grey = (directions * directions.new_tensor([0.299, 0.587, 0.114])[:, None, None]).sum(dim=2, keepdim=True)
    directions = torch.cat([grey.expand_as(directions), directions[2:] - grey[2:]])  # of luma, then of chroma

    def size(images: Tensor) -> Tensor:
        return images.square().mean(dim=(-3, -2, -1), keepdim=True).sqrt()

    weights = torch.randn(len(directions), len(distorted), 1, 1, 1).to(distorted)
    weights = weights * weights.abs()  # so that one or two directions stand out
    step = (directions * (weights / (size(directions) + 0.3 * size(error) + 1e-6))).sum(dim=0)
    return (distorted + step * (0.3 * size(error) / (size(step) + 1e-6))).clamp(0, 1)
