"""Two networks that learn a metric from opinion scores. Each gives a score near [0, 1] and has its own loss."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.metrics.colour import grey
from proxiqa.metrics.filters import by_strips
from proxiqa.metrics.fitted.base import QualityNetwork
from proxiqa.metrics.fitted.patches import each_patch, patches, side_by_side


def _convolutions(*stages: tuple[int, int, int]) -> nn.Sequential:
    pairs = [(nn.Conv2d(inputs, outputs, 3, stride, 1), nn.LeakyReLU(0.1)) for inputs, outputs, stride in stages]
    return nn.Sequential(*(layer for pair in pairs for layer in pair))


class DeepQA(QualityNetwork):
    """``MLP(mean(s·e))`` of luma (Kim and Lee 2017): a learned sensitivity map s weights the error map e.

    ``e = 1 − log(1 + Δ²) / log(255²)`` with Δ in 8-bit units. s is made at quarter size from e and the distorted image
    less its low-pass. The loss adds the total variation of s and weight decay to the squared error.
    """

    min_size = 40
    _BORDER, _STRIDE, _REACH = 4, 4, 20  # the border is in pixels of s, and the convolutions' reach in those of e

    def __init__(self, width: int = 32) -> None:
        super().__init__(width)
        self.picture, self.error = (_convolutions((1, width, 1), (width, width, 2)) for _ in range(2))
        self.joint = _convolutions((2 * width, 2 * width, 1), (2 * width, 2 * width, 2), (2 * width, 2 * width, 1))
        self.sensitivity = nn.Conv2d(2 * width, 1, 3, padding=1)
        self.head = nn.Sequential(nn.Linear(1, 4), nn.LeakyReLU(0.1), nn.Linear(4, 1))
        self._initialise()
        # It starts as the plain mean of the error map, rising; a head of four random units often starts dead.
        for layer, weight, bias in ((self.sensitivity, 0.0, 1.0), (self.head[0], 1.0, 0.0), (self.head[2], 0.25, 0.0)):
            nn.init.constant_(layer.weight, weight)  # type: ignore[arg-type]
            nn.init.constant_(layer.bias, bias)  # type: ignore[arg-type]
        self.head[0].bias.data = -torch.arange(4) / 5  # type: ignore[union-attr]

    def _sensitivity_map(self, inputs: Tensor) -> Tensor:
        features = torch.cat([self.picture(inputs[:, :1]), self.error(inputs[:, 1:])], dim=1)
        return F.relu(self.sensitivity(self.joint(features)))

    def _run(self, reference: Tensor, distorted: Tensor) -> tuple[Tensor, Tensor]:
        reference, distorted = grey(reference), grey(distorted)
        error = 1 - torch.log1p((255 * (reference - distorted)).square()) / math.log(255**2)
        low_pass = F.interpolate(F.avg_pool2d(distorted, 8, ceil_mode=True), distorted.shape[2:], mode="bilinear")
        inputs = torch.cat([distorted - low_pass, error], dim=1)
        sensitivity = by_strips(self._sensitivity_map, inputs, self._REACH, self._STRIDE)
        perceived = sensitivity * F.avg_pool2d(error, self._STRIDE, ceil_mode=True)
        inner = slice(self._BORDER, -self._BORDER)
        return self.head(perceived[:, :, inner, inner].mean(dim=(2, 3)))[:, 0], sensitivity

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self._run(reference, distorted)[0]

    def loss(self, reference: Tensor, distorted: Tensor, target: Tensor, progress: float) -> Tensor:
        score, sensitivity = self._run(reference, distorted)
        sobel = torch.outer(score.new_tensor([1, 2, 1]), score.new_tensor([1, 0, -1]))
        variation = F.conv2d(sensitivity, torch.stack([sobel, sobel.T])[:, None]).square().sum(dim=1).pow(1.5).mean()
        decay = sum(parameter.square().sum() for parameter in self.parameters() if parameter.ndim > 1)
        return 1e3 * F.mse_loss(score, target) + 1e-2 * variation + 5e-3 * decay


class DIQaM(QualityNetwork):
    """The mean of ``MLP(f_x, f_y, f_x − f_y)`` over 32×32 patches, f from a VGG-like net (Bosse and others 2018)."""

    min_size = 32
    _TRAINING_PATCHES = 32

    def __init__(self, width: int = 32) -> None:
        super().__init__(width)
        layers: list[nn.Module] = []
        for stage in range(5):
            outputs = width * 2**stage
            for inputs in (outputs // 2 if stage else 3, outputs):
                layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU()]
            layers.append(nn.MaxPool2d(2))
        self.features = nn.Sequential(*layers, nn.Flatten())
        self.head = nn.Sequential(
            nn.Linear(48 * width, 16 * width), nn.ReLU(), nn.Dropout(0.5), nn.Linear(16 * width, 1)
        )
        self._initialise()

    def _patch_scores(self, pairs: Tensor) -> Tensor:
        first, second = self.features(side_by_side(pairs)).chunk(2)
        return self.head(torch.cat([first, second, first - second], dim=1))[:, 0] + 0.5

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        count = self._TRAINING_PATCHES if self.training else None
        return each_patch(self._patch_scores, patches(torch.cat([reference, distorted], 1), self.min_size, count)).mean(
            1
        )

    def loss(self, reference: Tensor, distorted: Tensor, target: Tensor, progress: float) -> Tensor:
        return F.l1_loss(self(reference, distorted), target)
