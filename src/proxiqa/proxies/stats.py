"""A proxy that reads local statistics of the reference and of the error, which is what most metrics are made of."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.proxies.base import Proxy

_TO_YCBCR = ((0.299, 0.587, 0.114), (-0.169, -0.331, 0.5), (0.5, -0.419, -0.081))


class _Scale(nn.Module):
    """Learned filters, the local statistics of their responses, and a perceptron whose output is averaged over space."""

    def __init__(self, planes: int, filters: int, width: int, zero_mean: bool) -> None:
        super().__init__()
        self.zero_mean = zero_mean
        self.filters = nn.Parameter(torch.randn(filters, planes, 4, 4) / (4 * planes**0.5))
        self.reader = nn.Sequential(nn.Linear(5 * filters, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())

    def forward(self, pair: Tensor, window: int) -> Tensor:
        """``pair`` holds N references, then their N errors."""
        filters = self.filters - self.filters.mean(dim=(2, 3), keepdim=True) if self.zero_mean else self.filters
        responses = F.conv2d(F.pad(pair, (1, 1, 1, 1), mode="replicate"), filters, stride=2)
        reference, error = responses.contiguous(memory_format=torch.channels_last).chunk(2)
        signal, noise, overlap = (
            F.avg_pool2d(product, window, ceil_mode=True).permute(0, 2, 3, 1)
            for product in (reference * reference, error * error, reference * error)
        )
        gain = overlap / (signal + 2)
        added = (noise - gain * overlap).clamp(min=0)  # the error that a change of contrast does not explain
        features = [
            torch.log1p(signal / 2) / 3 - 1,
            torch.log1p(noise / 2) / 2,
            torch.log1p(added / 2) / 2,
            3 * gain.clamp(-2, 2),
            3 * noise / (2 * signal + noise + 30),
        ]
        return self.reader(torch.cat(features, dim=3)).mean(dim=(1, 2))


class StatsProxy(Proxy):
    """Statistics of four scales of luma and two of chroma feed a small head. It works at any size, for any metric."""

    def __init__(self, filters: int = 8, width: int = 32, **training: Any) -> None:
        super().__init__(**training)
        self.luma = nn.ModuleList(_Scale(1, filters, width, zero_mean=True) for _ in range(4))
        self.chroma = nn.ModuleList(_Scale(2, filters // 2, width // 2, zero_mean=scale == 0) for scale in range(2))
        self.head = nn.Sequential(nn.Linear(5 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, 1))

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        pair = torch.cat([reference, distorted - reference]).permute(0, 2, 3, 1)
        pair = F.linear(pair, 255 * pair.new_tensor(_TO_YCBCR)).permute(0, 3, 1, 2)
        planes, features = pair[:, :1], []
        for scale, reader in enumerate(self.luma):
            planes = F.avg_pool2d(planes, 2, ceil_mode=True) if scale else planes
            features.append(reader(planes, 4 if scale == 0 else 2))
        planes = F.avg_pool2d(pair, 2, ceil_mode=True)[:, 1:]
        features.append(self.chroma[0](planes, 4))
        features.append(self.chroma[1](F.avg_pool2d(planes, 4, ceil_mode=True), 2))
        return self.head(torch.cat(features, dim=1))[:, 0]
