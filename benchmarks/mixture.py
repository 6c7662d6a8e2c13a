"""The rate that three Gaussians save over one on the same transforms, and real files against the estimate.

python benchmarks/mixture.py data/kodak RUN data/cid22-train

RUN is a cheng2020 model with one Gaussian. Its transforms stay fixed, so the latents are computed once, and both
entropy models go on from its own with the same batches. Their files then hold the same latents.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from proxiqa.codecs.base import Codec, pad_to_multiple
from proxiqa.codecs.compressai import ChengGmm
from proxiqa.coding.container import parse
from proxiqa.coding.model import Model, load_model
from proxiqa.io.images import find_images, read_image
from proxiqa.metrics.psnr import mse, psnr
from proxiqa.reports.tables import plain
from proxiqa.runtime.soap import Soap

BATCH, SIDE, RATE = 6, 16, 4e-3  # crops of latents, their side, and the learning rate
ANY_QUALITY = torch.zeros(1)


def fitted(start: Codec, components: int, latents: list[Tensor], steps: int) -> Model:
    codec = ChengGmm(**{**start.arguments, "K": components})
    if not codec.take_over(start):
        raise SystemExit("the run must be of cheng2020-gmm with K=1")
    codec.start = "transform"  # which trains on really rounded latents
    own = [each for name, each in codec.network.named_parameters() if each.requires_grad and not name.startswith("g_")]
    optimizer, random = Soap(own, RATE), np.random.default_rng(0)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = RATE * min((step + 1) / 20, 1, (steps - step) / (0.7 * steps))
        crops = []
        for y in (latents[number] for number in random.integers(len(latents), size=BATCH)):
            top, left = (random.integers(length - SIDE + 1) for length in y.shape[2:])
            crops.append(y[:, :, top : top + SIDE, left : left + SIDE])
        (codec.quantise(torch.cat(crops), ANY_QUALITY)[1].mean() / (SIDE * codec.stride) ** 2).backward()
        torch.nn.utils.clip_grad_norm_(own, 1)
        optimizer.step()
        optimizer.zero_grad()
    codec.update()
    return Model(codec, f"{components:012}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("images", "run", "training"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    start = load_model(options.run).codec

    def analyse(images: Tensor) -> Tensor:
        return start.analyse(pad_to_multiple(images, start.alignment), ANY_QUALITY)

    latents = [analyse(read_image(path)) for path in find_images(options.training)]
    models = {components: fitted(start, components, latents, options.steps) for components in (1, 3)}

    found, scores = [], []
    for path in find_images(options.images):
        images = read_image(path)
        y, files = analyse(images), [model.compress(images) for model in models.values()]
        estimates = [model.codec.quantise(y, ANY_QUALITY)[1].item() / 8 for model in models.values()]
        sizes = [[len(data), len(parse(data).colour), estimate] for data, estimate in zip(files, estimates)]
        found.append(8 * np.array(sizes) / images[0, 0].numel())
        decoded = torch.from_numpy(models[3].decode(files[1]).rgb.copy()).permute(2, 0, 1)[None] / 255
        scores.append(psnr(mse(images, decoded)).item())
    whole, stream, estimate = np.transpose(found)  # each by model and image
    rows = [
        [
            str(components),
            f"{whole[number].mean():.4f}",
            *(
                f"{change.mean():+.2f} ({change.min():+.2f} to {change.max():+.2f})"
                for change in 100 * (np.array([whole / whole[0], whole / estimate, stream / estimate])[:, number] - 1)
            ),
        ]
        for number, components in enumerate(models)
    ]
    print(plain(["Gaussians", "bpp", "% against one", "file against estimate", "without the header"], rows))
    print(f"PSNR {np.mean(scores):.2f} dB")


if __name__ == "__main__":
    main()
