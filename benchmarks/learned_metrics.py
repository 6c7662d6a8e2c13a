"""Whether DeepQA and DIQaM learn from real codec output, with scores that are model-labelled by VMAF.

python benchmarks/learned_metrics.py PHOTO_FOLDER OUT
"""

import sys
from pathlib import Path

import numpy as np
import torch
from common import in_process
from PIL import Image

from proxiqa import load_metric, read_image
from proxiqa.io.images import Picture, find_images, read_rgb, write_picture
from proxiqa.io.sheets import read_table
from proxiqa.reports.tables import write_csv

out = Path(sys.argv[2])
study = out / "study"
sheet = study / "sheet.csv"
if not sheet.exists():
    for path in find_images(Path(sys.argv[1])):
        small = Image.fromarray(read_rgb(path)).resize((128, 128), Image.Resampling.LANCZOS)
        write_picture(out / "references" / f"{path.stem}.png", Picture(np.asarray(small)))
    coding = ["--anchor", "jpeg,jpeg2000,webp", "--bpp", "0.35,0.5,0.8,1.3"]
    in_process("subjective", "stimuli", out / "references", *coding, "--out", study)
    manifest = read_table(study / "manifest.csv", None, ["stimulus"])
    rows = [cells for _, cells in manifest.rows]
    distorted, reference = (torch.cat([read_image(study / row[column]) for row in rows]) for column in (0, 1))
    scores = load_metric("vmaf")(reference, distorted).tolist()
    write_csv(sheet, [*manifest.header, "mos"], ([*row, score] for row, score in zip(rows, scores)))

in_process("subjective", "correlate", sheet, "--metric", "psnr,ssim,nlpd", "--out", out / "plain")
for network, width, steps in (("deepqa", 16, 400), ("diqam", 8, 1200)):
    size = ["--network", network, "--width", width, "--steps", steps]
    in_process("subjective", "fit", sheet, *size, "--out", out / network)
