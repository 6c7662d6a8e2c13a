"""RADN, the region-adaptive deformable network (Shi, Bai, Cao, Xia, Wang, Chen and Yang 2021)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.metrics.fitted.base import QualityNetwork
from proxiqa.metrics.fitted.patches import each_patch, patches, side_by_side, weighted_mean

_TRAINING_PATCHES = 32


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1), nn.ReLU())


class _Block(nn.Module):
    """Four convolutions, with the first one's output added to the last one's."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.first = _convolution(inputs, outputs, stride)
        self.rest = nn.Sequential(*(_convolution(outputs, outputs) for _ in range(3)))

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.first(maps)
        return maps + self.rest(maps)


class DeformableConvolution(nn.Conv2d):
    """``y(p) = Σ wₖ·x(p + pₖ + Δpₖ)`` over 3×3 taps (Dai and others 2017), with Δ as N×18×H×W, each y before its x.

    torchvision's operator gives the same, but takes most of a step on a CPU and has no bfloat16 there.
    """

    def __init__(self, channels: int) -> None:
        super().__init__(channels, channels, 3, stride=3)

    def forward(self, maps: Tensor, offsets: Tensor) -> Tensor:  # type: ignore[override]
        side = maps.shape[2]  # they are square
        places = torch.arange(3 * side, device=maps.device)
        places = places // 3 + places % 3 - 1
        down, right = (F.pixel_shuffle(offsets[:, axis::2].float(), 3)[:, 0] for axis in (0, 1))
        grid = torch.stack([right + places, down + places[:, None]], dim=3)
        return super().forward(F.grid_sample(maps.float(), (2 * grid + 1) / side - 1, align_corners=False))


class _PatchAttention(nn.Module):
    """A non-local block (Wang and others 2018) over N×P×C patches: ``x + W·softmax(θ(x)·φ(x)ᵀ)·g(x)``."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.theta_phi_g, self.out = nn.Linear(channels, 3 * channels // 2), nn.Linear(channels // 2, channels)
        for parameter in self.out.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        theta, phi, g = self.theta_phi_g(features)[:, None].chunk(3, dim=3)
        return features + self.out(F.scaled_dot_product_attention(theta, phi, g, scale=1)[:, 0])


class Radn(QualityNetwork):
    """``Σ w·s / Σ w`` over 32×32 patches, s and w being perceptrons of ``(f_y − f_x, f_y, f_x)``.

    f is a residual network with one deformable convolution, whose offsets come from the reference for both pictures,
    and then attention between a picture's patches. The offsets and the attention start at 0, so that training begins
    with the plain network, as the authors advise.
    """

    min_size = 32

    def __init__(self, width: int = 64) -> None:
        super().__init__(width)
        middle, last = 4 * width, 8 * width
        self.trunk = nn.Sequential(
            _Block(3, width), _Block(width, 2 * width, 2), _Block(2 * width, middle, 2), _Block(middle, middle)
        )
        self.offsets = nn.Conv2d(middle, 18, 3, padding=1)
        self.deform = nn.ModuleList(DeformableConvolution(middle) for _ in range(2))
        self.tail = nn.Sequential(_Block(middle, last, 2), _convolution(last, last, 2), _convolution(last, last))
        self.attention = nn.ModuleList(_PatchAttention(last) for _ in range(2))
        self.score, self.weight = (
            nn.Sequential(nn.Linear(3 * last, last), nn.ReLU(), nn.Dropout(0.5), nn.Linear(last, 1)) for _ in range(2)
        )
        self._initialise()
        nn.init.zeros_(self.offsets.weight)
        for block in self.modules():  # without normalisation, each sum would double the variance
            if isinstance(block, _Block):
                block.get_parameter("rest.2.0.weight").data *= 0.1

    def _features(self, pairs: Tensor) -> Tensor:
        """M×2×C, the reference's and the distorted patch's."""
        both = self.trunk(side_by_side(pairs)).chunk(2)
        offsets = self.offsets(both[0])
        deformed = torch.cat([deform(maps, offsets) for deform, maps in zip(self.deform, both)])
        return torch.stack(self.tail(deformed).mean(dim=(2, 3)).chunk(2), dim=1)

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        cut = patches(torch.cat([reference, distorted], 1), self.min_size, _TRAINING_PATCHES if self.training else None)
        x, y = (attend(each) for attend, each in zip(self.attention, each_patch(self._features, cut).unbind(2)))
        joined = torch.cat([y - x, y, x], dim=2)
        return weighted_mean(self.score(joined)[..., 0], self.weight(joined)[..., 0]) + 0.5

    def loss(self, reference: Tensor, distorted: Tensor, target: Tensor, progress: float) -> Tensor:
        return F.mse_loss(self(reference, distorted), target)
