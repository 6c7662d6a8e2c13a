"""What a run with `psnr_budget` gives up on photos that it has not seen.

    python benchmarks/budget.py data/gb82/photos [--metric a,b] [--budget a,b] [OVERRIDE...]

`lite` is fine-tuned on the sample photos for MSE, and with each budget for each metric. The cost is the mean loss
of PSNR against the run for MSE at the same rate, from real files. Finished runs are not repeated.
"""

import argparse
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from common import train_once

from proxiqa import load_metric
from proxiqa.evaluation.coders import Learned
from proxiqa.evaluation.evaluate import evaluate
from proxiqa.io.cache import Cache
from proxiqa.io.images import find_images
from proxiqa.reports.tables import markdown
from proxiqa.training.reporting.trade_off import difference

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("photos", type=Path)
parser.add_argument("overrides", nargs="*")
parser.add_argument("--metric", default="vmaf,ssimulacra2")
parser.add_argument("--budget", default="0.5")
parser.add_argument("--out", type=Path, default=Path("lightning_logs/budget"))
options = parser.parse_intermixed_args()


def trained(name: str, *own: str) -> Learned:
    run = options.out / name
    train_once(run, "codec=lite", "report=false", *own, *options.overrides)
    return Learned(name, [str(run)])


cases = list(product(options.metric.split(","), options.budget.split(",")))
for_mse = trained("mse", "metric=mse")
others = [trained(f"{metric}-{budget}", f"metric={metric}", f"psnr_budget={budget}") for metric, budget in cases]
with TemporaryDirectory() as folder:
    photos = find_images(options.photos)
    results = evaluate(photos, [for_mse, *others], [load_metric("psnr")], Path(folder), Cache(None)).results
rows = [[*case, f"{-difference(results, 'mse', coder.name, 'psnr'):.2f}"] for case, coder in zip(cases, others)]
print(markdown(["metric", "budget (dB)", "cost (dB)"], rows))
