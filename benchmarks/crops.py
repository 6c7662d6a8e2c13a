"""The picture in the docs: crops of scikit-image's photos, which the shipped models never saw, at equal rate.

python benchmarks/crops.py docs/images/crops.png
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data

from proxiqa import load_model
from proxiqa.evaluation.anchors import ANCHORS
from proxiqa.metrics.selection import load_metrics, score_pixels
from proxiqa.reports.figures import save_figure

SIDE, CAPTION, GAP, DPI = 216, 42, 4, 110
MODELS = ("lite-mse", "lite-vmaf", "lite-vmaf-v1")
#: Each photo, AVIF's setting (whose rate the models then keep to), and the corner of the crop.
PHOTOS = ((data.astronaut(), 50, 20, 120), (data.chelsea(), 44, 60, 130))


def versions(rgb: np.ndarray, setting: int) -> list[tuple[str, np.ndarray]]:
    height, width = rgb.shape[:2]
    avif = ANCHORS["avif"].encode(rgb, setting)
    coded = {"AVIF": (avif, ANCHORS["avif"].decode(avif, setting, width, height))}
    for name in MODELS:
        model = load_model(name)
        file = model.compress(rgb, bpp=8 * len(avif) / (width * height))
        coded[name] = file, model.decode(file).rgb
    results = [("original\n", rgb)]
    for name, (file, decoded) in coded.items():
        (vmaf,), (psnr,) = score_pixels(load_metrics("vmaf,psnr"), rgb[None], decoded[None]).values()
        results.append((f"{name}, {8 * len(file) / (width * height):.2f} bpp\nVMAF {vmaf:.1f}, {psnr:.1f} dB", decoded))
    return results


size = np.array([(2 + len(MODELS)) * (SIDE + GAP) - GAP, len(PHOTOS) * (SIDE + CAPTION)])
figure = Figure(figsize=size / DPI, dpi=DPI)
for row, (photo, crf, top, left) in enumerate(reversed(PHOTOS)):
    for column, (caption, pixels) in enumerate(versions(photo, crf)):
        x, y = column * (SIDE + GAP), row * (SIDE + CAPTION)
        figure.figimage(pixels[top : top + SIDE, left : left + SIDE], x, y)  # pixel for pixel
        figure.text(*(np.array([x + SIDE / 2, y + SIDE + 3]) / size), caption, ha="center", va="bottom", size=8.5)
save_figure(figure, Path(sys.argv[1]))
