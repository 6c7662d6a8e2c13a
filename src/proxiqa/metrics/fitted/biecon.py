"""BIECON, the blind image evaluator based on a convolutional network (Kim and Lee 2017)."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.metrics.colour import grey
from proxiqa.metrics.fitted.base import QualityNetwork
from proxiqa.metrics.fitted.patches import each_patch, patches
from proxiqa.metrics.fitted.scene_statistics import local_moments
from proxiqa.metrics.ssim import ssim_maps

_BINOMIAL = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)
_GAIN = 16  # brings the input to about unit variance
_BUSY = 0.8  # the share of the patches that counts; the flattest tell little
_FIRST_STAGE = 40 / 140  # the authors' share of the epochs


def normalised(images: Tensor) -> Tensor:
    """``(x − μ) / (σ + 127)`` of grey in 8-bit units, under a 5×5 binomial window."""
    luma = 255 * grey(images) - 128
    with torch.autocast(images.device.type, enabled=False):
        mean, deviation = local_moments(luma, _BINOMIAL, "replicate")
    return (luma - mean) / (deviation + 127)


def local_ssim(reference: Tensor, distorted: Tensor, side: int) -> Tensor:
    """N×P, each patch's mean of the SSIM map at half size."""
    pair = F.avg_pool2d(255 * torch.cat([grey(reference), grey(distorted)], dim=1), 2)
    with torch.autocast(pair.device.type, enabled=False):
        similarity = ssim_maps(F.pad(pair, [5] * 4, "reflect")).prod(dim=1)
    return F.avg_pool2d(similarity, side // 2).flatten(1)


class Biecon(QualityNetwork):
    """``MLP(the mean of f over busy 32×32 patches)``, f being two convolutions and four dense layers.

    In a first stage f learns each patch's SSIM through a head of its own, which is the only use of the reference.
    Then all layers learn the opinion scores. The loss is ``100·MSE + 10⁻⁴·L2`` in both.
    """

    min_size, widest_for_soap = 32, 512
    needs_reference = False

    def __init__(self, width: int = 64) -> None:
        super().__init__(width)
        layers: list[nn.Module] = []
        for inputs in (1, width):
            layers += [nn.Conv2d(inputs, width, 5, padding=2), nn.MaxPool2d(2), nn.ReLU()]
        layers.append(nn.Flatten())
        for inputs, outputs in pairwise((64, 16, 8, 4, 2)):
            layers += [dense := nn.Linear(inputs * width, outputs * width), nn.ReLU()]
            nn.init.kaiming_normal_(dense.weight)
        self.features = nn.Sequential(*layers, nn.Dropout(0.5))
        self.local, self.head = (
            nn.Sequential(nn.Linear(2 * width, 2 * width), nn.ReLU(), nn.Linear(2 * width, 1)) for _ in range(2)
        )
        self._initialise()

    def _patch_features(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """N×P×C, and the N×P numbers of those patches."""
        deviations = patches(grey(images), self.min_size).flatten(2).std(dim=2)
        busy = deviations.topk(max(int(_BUSY * deviations.shape[1]), 1)).indices
        cut = patches(_GAIN * normalised(images), self.min_size).take_along_dim(busy[..., None, None, None], dim=1)
        return each_patch(self.features, cut), busy

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self.head(self._patch_features(distorted)[0].mean(dim=1))[:, 0] + 0.5

    def loss(self, reference: Tensor, distorted: Tensor, target: Tensor, progress: float) -> Tensor:
        if progress < _FIRST_STAGE:
            features, busy = self._patch_features(distorted)
            score = self.local(features)[..., 0] + 0.5
            target = local_ssim(reference, distorted, self.min_size).gather(1, busy)
        else:
            score = self(reference, distorted)
        decay = sum(parameter.square().sum() for parameter in self.parameters() if parameter.ndim > 1)
        return 100 * F.mse_loss(score, target) + 1e-4 * decay
