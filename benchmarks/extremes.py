"""What a BD-rate does not show: hard patterns, the decoder's work, the range of rates, and scores that fail to rise.

python benchmarks/extremes.py IMAGES MODEL... [--metric psnr,ssimulacra2] [--qualities 21]
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from torch.utils.flop_counter import FlopCounterMode

from proxiqa import Model, load_model
from proxiqa.io.images import find_images, read_picture
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import load_metrics, score_pixels

SIDE = 256


def patterns() -> dict[str, np.ndarray]:
    text = Image.new("RGB", (SIDE, SIDE), "blue")
    for top in range(2, SIDE, 14):
        line = "The five boxing wizards jump quickly, 0123456789 times"
        ImageDraw.Draw(text).text((3, top), line, "red", ImageFont.load_default_imagefont())  # strokes of one pixel
    board = np.indices((SIDE, SIDE, 3))[:2].sum(axis=0) % 2 * 255
    return {"thin red text on blue": np.asarray(text), "a one-pixel checkerboard": board.astype(np.uint8)}


def hard_patterns(model: Model, qualities: np.ndarray) -> None:
    for name, rgb in patterns().items():
        decoded = model.decode(model.compress(rgb, 100)).rgb
        print(
            f"  {name}, quality 100: {score_pixels(load_metrics('psnr'), rgb[None], decoded[None])['psnr'][0]:.1f} dB"
        )
    white = np.full((SIDE, SIDE, 3), 255, np.uint8)
    pictures = np.stack([model.decode(model.compress(white, quality)).rgb for quality in qualities])
    spread = np.ptp(pictures, axis=(1, 2)).max()
    print(f"  white, any quality: varies by {spread} levels at most, and is never below {pictures.min()}")


def decoder_work(model: Model) -> None:
    """Counts the products in convolutions and matrices, those of the entropy model included."""
    data = model.compress(np.zeros((512, 768, 3), np.uint8))
    with FlopCounterMode(display=False) as counter:
        model.decode(data)
    print(f"  decoding: {counter.get_total_flops() / 2 / (512 * 768):,.0f} multiplications a pixel")


def curves(model: Model, images: list[Path], metrics: list[Metric], qualities: np.ndarray) -> None:
    found: dict[str, list] = {}
    for path in images:
        rgb = read_picture(path).rgb
        files = [model.compress(rgb, quality) for quality in qualities]
        decoded = np.stack([model.decode(file).rgb for file in files])
        scores = score_pixels(metrics, np.stack([rgb] * len(files)), decoded)
        for name, values in {"bpp": [8 * len(file) / rgb[..., 0].size for file in files], **scores}.items():
            found.setdefault(name, []).append(values)
    for name, values in found.items():
        table = np.array(values)
        falls = -np.diff(table).min(axis=1)
        worst = f" (by {falls.max():.3g} at most, on {images[falls.argmax()].name})" if (falls > 0).any() else ""
        print(
            f"  {name}: {table[:, 0].mean():.3f} to {table[:, -1].mean():.3f} on average; "
            f"falls somewhere on {(falls > 0).sum()} of {len(images)} images{worst}"
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("images", type=Path)
parser.add_argument("models", nargs="+")
parser.add_argument("--metric", default="psnr", help="metrics in which higher is better")
parser.add_argument("--qualities", type=int, default=21)
options = parser.parse_args()
grid = np.linspace(0, 100, options.qualities)
photos, chosen = find_images(options.images), load_metrics(options.metric)
for argument in options.models:
    print(argument)
    loaded = load_model(argument)
    loaded.may_store = False
    hard_patterns(loaded, grid)
    decoder_work(loaded)
    curves(loaded, photos, chosen, grid)
