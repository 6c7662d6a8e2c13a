"""Full-range BT.601 planes in 8-bit levels, as JPEG has them and as our AVIF and HEIC files do."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.io.ycbcr import Convention

_COLOUR = Convention(range="full")
_TRIANGLE = torch.tensor([0.25, 0.75, 0.75, 0.25])  # how a decoder spreads a chroma sample over its neighbours


def _mixed(matrix: Tensor, channels: Tensor) -> list[Tensor]:
    return [torch.einsum("c,chw->hw", row, channels) for row in matrix]


def padded(plane: Tensor, multiple: int, mode: str = "replicate") -> Tensor:
    return F.pad(plane[None], (0, -plane.shape[1] % multiple, 0, -plane.shape[0] % multiple), mode)[0]


def to_planes(rgb: np.ndarray, subsampled: bool) -> list[Tensor]:
    """Y, Cb and Cr around 0, of H×W×3 uint8. At 4:2:0 a chroma sample is the mean of four."""
    channels = torch.from_numpy(rgb.transpose(2, 0, 1).astype(np.float32, order="C"))
    luma, *chroma = _mixed(torch.tensor(_COLOUR.weights()) / 255, channels)
    return [luma - 128, *(F.avg_pool2d(padded(each, 2)[None], 2)[0] if subsampled else each for each in chroma)]


def plane_gradients(gradient: Tensor, subsampled: bool) -> list[Tensor]:
    """From the 3×H×W gradient for the decoded RGB in levels, that for the planes: the decoder's transpose."""
    luma, *chroma = _mixed(255 * torch.tensor(_COLOUR.inverse_weights()).T, gradient)
    if subsampled:
        edged = (F.pad(padded(each, 2, "constant")[None], (1, 1, 1, 1), "replicate") for each in chroma)
        chroma = [F.conv2d(each, _TRIANGLE.outer(_TRIANGLE)[None, None], stride=2)[0] for each in edged]
    return [luma, *chroma]
