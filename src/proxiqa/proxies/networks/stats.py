"""A proxy that reads local statistics of the reference and of the error, which is what most metrics are made of."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.proxies.networks.base import Proxy
from proxiqa.proxies.planes import halve, to_opponent


class _Scale(nn.Module):
    """Learned filters, local statistics of their responses, and a perceptron whose output is averaged over space."""

    def __init__(self, planes: int, filters: int, width: int, window: int, zero_mean: bool = True) -> None:
        super().__init__()
        self.window = window
        self.zero_mean = zero_mean
        self.filters = nn.Parameter(torch.randn(filters, 16 * planes) / (4 * planes**0.5))
        self.reader = nn.Sequential(nn.Linear(5 * filters, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())

    def forward(self, reference: Tensor, error: Tensor) -> Tensor:
        filters = self.filters.unflatten(1, (-1, 4, 4))
        if self.zero_mean:
            filters = filters - filters.mean(dim=(2, 3), keepdim=True)
        filters = filters.to(memory_format=torch.channels_last)
        reference, error = (F.conv2d(planes, filters, stride=2) for planes in (reference, error))
        window = min(self.window, *reference.shape[2:])
        signal, noise, cross = (
            F.avg_pool2d(product, window, ceil_mode=True).permute(0, 2, 3, 1)
            for product in (reference * reference, error * error, reference * error)
        )
        # As in VIF, the error is a change of contrast plus additive noise. The constants bring each feature near ±1.
        gain = cross / (signal + 2)
        additive = (noise - gain * cross).clamp(min=0)
        features = [
            torch.log(1 + signal / 2) / 3 - 1,
            torch.log(1 + noise / 2) / 2,
            torch.log(1 + additive / 2) / 2,
            3 * gain.clamp(-2, 2),
            3 * noise / (2 * signal + noise + 30),
        ]
        return self.reader(torch.cat(features, dim=3)).mean(dim=(1, 2))


class StatsProxy(Proxy):
    """Statistics of four scales of luma and two of chroma feed a small head."""

    min_size = 32
    replayable = True

    def __init__(self, filters: int = 8, width: int = 32, **training: Any) -> None:
        super().__init__(**training)
        self.luma = nn.ModuleList(_Scale(1, filters, width, window) for window in (4, 4, 2, 2))
        self.chroma = nn.ModuleList(_Scale(2, filters // 2, width // 2, 4, zero_mean) for zero_mean in (True, False))
        self.head = nn.Sequential(nn.Linear(5 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, 1))

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        both = [255 * to_opponent(images) for images in (reference, distorted - reference)]
        luma, chroma = [planes[:, :1] for planes in both], [halve(planes[:, 1:]) for planes in both]
        features = []
        for scale, reader in enumerate(self.luma):
            luma = [halve(planes) for planes in luma] if scale else luma
            features.append(reader(*luma))
        features.append(self.chroma[0](*chroma))
        features.append(self.chroma[1](*(halve(halve(planes)) for planes in chroma)))
        return self.head(torch.cat(features, dim=1))[:, 0]
