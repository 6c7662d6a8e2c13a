"""WPSNR and XPSNR of luma."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.block_weights import RULES
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.planar import Colour, PlaneMetric
from proxiqa.metrics.psnr import pooled_psnr, psnr


class WeightedPsnr(PlaneMetric):
    """``10·log10(W·H·peak² / Σ weight·SSE)`` over blocks, with the weights of the rule ``name``."""

    unit = "dB"

    def __init__(self, name: str, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__(name, share=share, colour=colour)
        self._rule = RULES[name]

    def score_planes(self, reference: Planes, distorted: Planes, clip: int = 0) -> Tensor:
        x, y = reference.plane(0), distorted.plane(0)
        # Before a clip's first frame there is black, as in FFmpeg.
        previous = F.pad(x.view(-1, clip, *x.shape[2:]), (0, 0, 0, 0, 1, -1)).view(x.shape) if clip else None
        weights = self._rule(x, previous, reference.depth).of_pixels(*x.shape[2:])
        return psnr((weights * (y - x).square()).mean(dim=(1, 2, 3)), reference.peak)

    def score_frames(self, reference: Frames, distorted: Frames) -> Tensor:
        return self.score_planes(reference.planes(self.convention), distorted.planes(self.convention), reference.clip)

    def pool(self, scores: Sequence[float]) -> float:
        """From the mean root of the frames' errors (Helmrich and others 2020)."""
        return 2 * pooled_psnr([score / 2 for score in scores])
