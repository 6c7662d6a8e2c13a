"""Train a small network that cleans up JPEG files, for VMAF NEG, in a plain PyTorch loop.

python examples/restoration.py [STEPS]
"""

import io
import sys

import numpy as np
import torch
from PIL import Image
from skimage import data
from torch import nn

import proxiqa


def with_jpeg(photo: np.ndarray) -> torch.Tensor:
    """2×3×H×W: a photo and its poor JPEG."""
    file = io.BytesIO()
    Image.fromarray(photo).save(file, "JPEG", quality=12)
    return torch.tensor(np.stack([photo, Image.open(file)])).permute(0, 3, 1, 2) / 255


def crop(pair: torch.Tensor) -> torch.Tensor:
    top, left = (8 * np.random.randint((length - 64) // 8) for length in pair.shape[2:])
    return pair[:, :, top : top + 64, left : left + 64]


def restore(damaged: torch.Tensor) -> torch.Tensor:
    return damaged + network(damaged - damaged.mean(dim=(2, 3), keepdim=True))


def report(when: str) -> None:
    with torch.no_grad():
        scores = [loss.metric(pair[:1], restore(pair[1:])).item() for pair in held_out]
    print(f"true VMAF NEG of held-out photos {when}: {np.mean(scores):.2f}")


torch.manual_seed(0)
np.random.seed(0)
training = [with_jpeg(photo) for photo in (data.astronaut(), data.rocket(), data.immunohistochemistry())]
held_out = [with_jpeg(photo) for photo in (data.chelsea(), data.coffee())]
network = nn.Sequential(
    nn.Conv2d(3, 16, 5, padding=2, padding_mode="replicate"),
    nn.ReLU(),
    nn.Conv2d(16, 3, 5, padding=2, padding_mode="replicate", bias=False),
)
nn.init.zeros_(network[2].weight)
optimizer = torch.optim.Adam(network.parameters(), 1e-3)

loss = proxiqa.ProxyLoss("vmaf_neg")
report("before")
for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 400):
    reference, damaged = torch.stack([crop(training[number % 3]) for number in range(8)], dim=1)
    restored = restore(damaged)
    loss.update(reference, restored)
    optimizer.zero_grad()
    # VMAF sees no colour, so a pixel term goes with it.
    (loss(reference, restored).mean() + 200 * (restored - reference).square().mean()).backward()
    optimizer.step()
report("after")
