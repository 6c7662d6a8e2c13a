"""Crops of scikit-image's photos, which no shipped model trained on, beside AVIF at equal rate. Each argument is a row.

python benchmarks/crops.py OUT.png face@0.15 sky@0.4 text@1 [--models standard-perceptual,standard-vmaf]
"""

import argparse
from bisect import bisect_left
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from skimage import data

from proxiqa import load_model
from proxiqa.evaluation.anchors import ANCHORS
from proxiqa.metrics.selection import load_metrics, score_pixels
from proxiqa.reports.figures import save_figure

WIDTH, HEIGHT, CAPTION, GAP, DPI = 224, 176, 42, 4, 110
ANCHOR = "aom-ssimulacra2"


def lettered(rgb: np.ndarray) -> np.ndarray:
    picture = Image.fromarray(rgb)
    for line, (size, ink) in enumerate([(22, "white"), (16, "red"), (13, "yellow"), (11, "white"), (9, "white")]):
        ImageDraw.Draw(picture).text((95, 20 + 32 * line), "Five boxing wizards jump at 10:45", ink, font_size=size)
    return np.asarray(picture)


#: Each photo, and the corner of its crop.
SUBJECTS = {
    "face": (data.astronaut(), 30, 115),
    "fur": (data.chelsea(), 80, 130),
    "sky": (data.rocket(), 90, 150),
    "text": (lettered(data.rocket()), 5, 90),
    "colour": (data.astronaut(), 290, 90),
}


def versions(rgb: np.ndarray, bpp: float, models: list[str]) -> list[tuple[str, np.ndarray]]:
    """AVIF gets its best setting within ``bpp``, and no model gets more bytes than it did."""
    (height, width), anchor = rgb.shape[:2], ANCHORS[ANCHOR]

    def rate(file: bytes) -> float:
        return 8 * len(file) / (width * height)

    setting = bisect_left(range(63), True, lo=1, key=lambda crf: rate(anchor.encode(rgb, crf)) <= bpp)
    avif = anchor.encode(rgb, setting)
    coded = {ANCHOR: (avif, anchor.decode(avif, setting, width, height))}
    for name in models:
        model = load_model(name)
        file = model.compress(rgb, bpp=rate(avif))
        coded[Path(name).stem] = file, model.decode(file).rgb
    results = [("original\n", rgb)]
    for name, (file, decoded) in coded.items():
        (score,), (psnr,) = score_pixels(load_metrics("ssimulacra2,psnr"), rgb[None], decoded[None]).values()
        results.append((f"{name}, {rate(file):.2f} bpp\nSSIMULACRA 2 {score:.1f}, {psnr:.1f} dB", decoded))
    return results


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
parser.add_argument("rows", nargs="+", metavar="SUBJECT@BPP", help=f"the subjects are {', '.join(SUBJECTS)}")
parser.add_argument("--models", default="standard-perceptual,standard-vmaf")
options = parser.parse_args()
names = options.models.split(",")
size = np.array([(2 + len(names)) * (WIDTH + GAP) - GAP, len(options.rows) * (HEIGHT + CAPTION)])
figure = Figure(figsize=size / DPI, dpi=DPI)
for row, argument in enumerate(reversed(options.rows)):
    subject, _, asked = argument.partition("@")
    photo, top, left = SUBJECTS[subject]
    for column, (caption, pixels) in enumerate(versions(photo, float(asked), names)):
        x, y = column * (WIDTH + GAP), row * (HEIGHT + CAPTION)
        figure.figimage(pixels[top : top + HEIGHT, left : left + WIDTH], x, y)  # pixel for pixel
        figure.text(*(np.array([x + WIDTH / 2, y + HEIGHT + 3]) / size), caption, ha="center", va="bottom", size=8.5)
save_figure(figure, options.out)
