"""The proxy of Chen, Bampis, Li, Norkin and Bovik (arXiv 1910.08845)."""

from typing import Any

import torch
from torch import Tensor, nn

from proxiqa.proxies.base import Proxy


class PaperProxy(Proxy):
    """Both images stacked; three stages of 5×5 convolution, ReLU and max pooling; one linear layer.

    The last layer ties it to square crops of ``crop`` pixels.
    """

    def __init__(self, crop: int = 128, **training: Any) -> None:
        super().__init__(**training)
        stages: list[nn.Module] = []
        for inputs, outputs in ((6, 16), (16, 32), (32, 64)):
            stages += [nn.Conv2d(inputs, outputs, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)]
        self.layers = nn.Sequential(*stages, nn.Flatten(), nn.Linear(64 * (crop // 8) ** 2, 1))

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self.layers(torch.cat([reference, distorted], dim=1))[:, 0]
