"""Whether DeepQA and DIQaM learn from real codec output, with scores that are model-labelled by VMAF.

python benchmarks/learned_metrics.py PHOTO_FOLDER OUT
"""

import contextlib
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from proxiqa import load_metric, read_image
from proxiqa.cli import main
from proxiqa.images import Picture, find_images, read_rgb, write_picture
from proxiqa.reports.tables import write_csv
from proxiqa.sheets import read_table


def proxiqa(*arguments: object) -> None:
    with contextlib.suppress(SystemExit):
        main([str(argument) for argument in arguments])


out = Path(sys.argv[2])
study = out / "study"
if not (study / "sheet.csv").exists():
    for path in find_images(Path(sys.argv[1]))[:192:4]:
        small = Image.fromarray(read_rgb(path)).resize((128, 128), Image.Resampling.LANCZOS)
        write_picture(out / "references" / f"{path.stem}.png", Picture(np.asarray(small)))
    proxiqa(
        "subjective",
        "stimuli",
        out / "references",
        "--anchor",
        "jpeg,jpeg2000,webp",
        "--bpp",
        "0.35,0.5,0.8,1.3",
        "--out",
        study,
    )
    manifest, vmaf = read_table(study / "manifest.csv", None, ["stimulus"]), load_metric("vmaf")
    rows = [
        [*cells, vmaf(read_image(study / cells[1]), read_image(study / cells[0])).item()] for _, cells in manifest.rows
    ]
    write_csv(study / "sheet.csv", [*manifest.header, "mos"], rows)

proxiqa("subjective", "correlate", study / "sheet.csv", "--metric", "psnr,ssim,nlpd", "--out", out / "plain")
for network, width, steps in (("deepqa", 16, 400), ("diqam", 8, 600)):
    proxiqa(
        "subjective",
        "fit",
        study / "sheet.csv",
        "--network",
        network,
        "--width",
        width,
        "--steps",
        steps,
        "--out",
        out / network,
    )
