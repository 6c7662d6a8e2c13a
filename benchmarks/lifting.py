"""Real files of the lifting codec, against the fixed 5/3 wavelet under the same entropy coder, and JPEG 2000.

python benchmarks/lifting.py data/kodak LEARNED_RUN FIXED_RUN
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np

from proxiqa.codecs.lifting import Lifting
from proxiqa.coding.model import Model, load_model
from proxiqa.evaluation.anchors import load_anchor
from proxiqa.evaluation.bd_rate import bd_rate, summarise
from proxiqa.io.images import encode, find_images, read_picture
from proxiqa.metrics.selection import load_metric
from proxiqa.reports.tables import plain

QUALITIES = (15, 45, 75)
FIXED, JPEG_2000 = "fixed 5/3", "JPEG 2000"


def psnr(reference: np.ndarray, distorted: np.ndarray) -> float:
    return 10 * np.log10(255**2 / np.square(distorted - reference.astype(float)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("images", "learned", "fixed"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    learned, anchor, models = load_model(options.learned), load_anchor("jpeg2000"), {FIXED: load_model(options.fixed)}
    for name, refit in (("static", False), ("refitted", True)):
        codec = Lifting(**{**learned.codec.arguments, "refit": refit})
        codec.take_over(learned.codec)
        models[name] = Model(codec, learned.fingerprint)

    curves, lossless, seconds = defaultdict(list), defaultdict(list), defaultdict(list)
    for path in find_images(options.images):
        rgb = read_picture(path).rgb
        height, width = rgb.shape[:2]
        per_byte = 8 / (width * height)
        for name, model in models.items():
            curves[name].append([])
            for quality in (*QUALITIES, 100):
                start, data, middle = time.process_time(), model.compress(rgb, quality), time.process_time()
                decoded = model.decode(data).rgb
                seconds[name, quality == 100].append((middle - start, time.process_time() - middle))
                if quality < 100:
                    curves[name][-1].append((len(data) * per_byte, psnr(rgb, decoded)))
            assert np.array_equal(decoded, rgb), f"{name} is not lossless on {path}"
            lossless[name].append(len(data) * per_byte)
        files = {bpp: anchor.encode(rgb, bpp) for bpp in np.geomspace(*(p[0] for p in curves[FIXED][-1][::2]), 4)}
        points = [
            (len(data) * per_byte, psnr(rgb, anchor.decode(data, bpp, width, height))) for bpp, data in files.items()
        ]
        curves[JPEG_2000].append(points)
        lossless[JPEG_2000].append(len(encode(rgb, "JPEG2000", mct=1, no_jp2=True)) * per_byte)

    def against(baseline: str, name: str) -> str:
        found = summarise([bd_rate(*pair, load_metric("psnr")) for pair in zip(curves[baseline], curves[name])])
        return f"{found.mean:+.2f} ({found.low:+.1f} to {found.high:+.1f}) {found.remark}"

    def times(name: str, exact: bool) -> str:
        return " / ".join(f"{fmean(each):.1f}" for each in zip(*seconds[name, exact]))

    header = ["", "BD-rate against 5/3", "against JPEG 2000", "lossless bpp", "against 5/3", "s, lossy", "s, lossless"]
    rows = [
        [
            name,
            *("" if name == baseline else against(baseline, name) for baseline in (FIXED, JPEG_2000)),
            f"{fmean(lossless[name]):.3f}",
            f"{100 * (fmean(lossless[name]) / fmean(lossless[FIXED]) - 1):+.2f}",
            *(times(name, exact) for exact in (False, True)),
        ]
        for name in curves
    ]
    print(plain(header, rows))
    for name, each in curves.items():
        print(f"{name}: " + ", ".join(f"{bpp:.3f} bpp {db:.2f} dB" for bpp, db in np.mean(each, axis=0)))


if __name__ == "__main__":
    main()
