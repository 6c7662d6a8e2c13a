"""The proxy of Chen, Bampis, Li, Norkin and Bovik (arXiv 1910.08845)."""

from typing import Any

import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.proxies.networks.base import Proxy

_ERROR_GAIN = 20  # errors are about that much smaller than pixels


class PaperProxy(Proxy):
    """Both images stacked; three stages of 5×5 convolution, ReLU and max pooling; one linear layer.

    The last layer ties it to square crops of ``crop`` pixels. With ``head_start``, the first layer starts as filters of
    the difference between the images, which a short run does not find by itself.
    """

    replayable = True

    def __init__(self, crop: int = 128, head_start: bool = False, **training: Any) -> None:
        super().__init__(**training)
        self.crop = crop
        stages: list[nn.Module] = []
        for inputs, outputs in ((6, 16), (16, 32), (32, 64)):
            stages += [nn.Conv2d(inputs, outputs, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)]
        self.layers = nn.Sequential(*stages, nn.Flatten(), nn.Linear(64 * (crop // 8) ** 2, 1))
        if head_start:
            first, last = stages[0].state_dict(), self.layers[-1].state_dict()
            first["weight"][:, :3] *= _ERROR_GAIN
            first["weight"][:, 3:] = -first["weight"][:, :3]
            last["weight"].zero_()

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        if reference.shape[2:] != (self.crop, self.crop):
            raise ProxiqaError(
                f"this PaperProxy takes only crops of {self.crop}×{self.crop}; build it with another crop"
            )
        return self.layers(torch.cat([reference, distorted], dim=1))[:, 0]
