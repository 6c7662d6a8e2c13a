"""Every network of `subjective fit` on one sheet, held out, beside metrics that were never fitted to it.

python benchmarks/ivc_table.py SHEET IMAGES OUT [NETWORK ...]

The networks that are trained by steps are narrowed and cut short, so that all of it takes about an hour on one core.
"""

import resource
import subprocess
import sys
from pathlib import Path

from common import in_process

from proxiqa.io.sheets import read_table
from proxiqa.metrics.fitted.recipes import NETWORKS
from proxiqa.reports.tables import write_csv

SMALL = {
    "deepqa": "--width 16 --steps 800 --crop 192",
    "diqam": "--width 8 --steps 1200 --crop 128",
    "radn": "--width 8 --steps 700 --crop 128 --batch-size 4 --lr 0.001",
    "pieapp": "--width 8 --steps 1000 --crop 128 --lr 0.001",
    "biecon": "--width 16 --steps 1200 --crop 128",
}
sheet, images, out, *chosen = sys.argv[1:]


def seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


for network in chosen or NETWORKS:
    if not Path(out, network, "scores.csv").exists():
        start, words = seconds(), ["subjective", "fit", sheet, "--images", images, "--network", network]
        words += [*SMALL.get(network, "").split(), "--higher-is-better", "--out", f"{out}/{network}"]
        subprocess.run([sys.executable, "-m", "proxiqa", *words], check=True)
        print(f"{network}: {seconds() - start:.0f} s of CPU", flush=True)

if not chosen:
    tables = [read_table(Path(out, network, "scores.csv"), None, ["distorted"]) for network in NETWORKS]
    columns = [table.header[-1] for table in tables]
    rows = ([*own[0].cells[:-1], *(row.cells[-1] for row in own)] for own in zip(*(table.rows for table in tables)))
    write_csv(joined := Path(out, "held-out.csv"), [*tables[0].header[:-1], *columns], rows)
    scores = ["--column", ",".join(columns), "--metric", "ssim,vmaf,brisque,niqe"]
    in_process("subjective", "correlate", joined, "--images", images, *scores, "--out", Path(out, "table"))
