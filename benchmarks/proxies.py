"""How near a proxy comes to each metric's true gradient.

    python benchmarks/proxies.py data/cid22-train data/gb82/photos [--metric a,b] [--proxy NAME] [OVERRIDE...]
    python benchmarks/proxies.py data/cid22-train data/gb82/photos --metric vmaf --every 2,8,32 steps=4000

For each metric `lite-mse` is fine-tuned twice for the same 400 steps: through the proxy, which gets only scores, and
through the metric's own gradient. Both are measured against `lite-mse` from real files. Finished runs are not repeated.
`cvvdp` needs its extra. `--metric lpips` takes hours on a CPU, so it is not among the defaults.
With `--every`, proxies that learn from one batch in so many are compared with each other.
"""

import argparse
import sys
from itertools import product
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from common import train_once

from proxiqa import load_metric
from proxiqa.evaluation.coders import Learned
from proxiqa.evaluation.evaluate import evaluate
from proxiqa.evaluation.results import signed
from proxiqa.io.cache import Cache
from proxiqa.io.images import find_images
from proxiqa.proxies.selection import DEFAULT_PROXY
from proxiqa.reports.tables import markdown

METRICS = "vmaf,vmaf_neg,ssim,msssim,nlpd,xpsnr,ssimulacra2,gfm,cvvdp,fsim,vmaf_v1"
QUALITIES = (0, 25, 50, 75, 100)


def bd_rates(name: str, proxy: str, options: argparse.Namespace, every: str | None = None) -> tuple[float, float]:
    """In the metric, and in PSNR."""
    metric = load_metric(name)
    run = options.out / "-".join([metric.name, proxy, *(["every", every] if every else [])])
    data = ["data=folder", f"data.root={options.training}", "data.prepare=none", "data.flip=true", "data.val_images=0"]
    own = [f"metric={name}", f"proxy={proxy}", *options.overrides, *([f"++proxy.every={every}"] if every else [])]
    train_once(run, "init=lite-mse", "steps=400", "logger=csv", "log_every=20", *data, *own)
    coders = [Learned("start", ["lite-mse"]), Learned("tuned", [str(run)])]
    for coder in coders:
        coder.settings = QUALITIES
    metrics = [metric, load_metric("psnr")]
    with TemporaryDirectory() as folder:
        results = evaluate(find_images(options.photos), coders, metrics, Path(folder), Cache(None)).results
    return results.summaries["tuned", metric.name].mean, results.summaries["tuned", "psnr"].mean


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("training", type=Path)
parser.add_argument("photos", type=Path)
parser.add_argument("overrides", nargs="*")
parser.add_argument("--metric", default=METRICS)
parser.add_argument("--proxy", default=DEFAULT_PROXY)
parser.add_argument("--every", metavar="N,N")
parser.add_argument("--out", type=Path, default=Path("lightning_logs/proxies"))
options = parser.parse_intermixed_args()

if options.every:
    runs = product(options.metric.split(","), options.every.split(","))
    rows = [[name, every, *map(signed, bd_rates(name, options.proxy, options, every))] for name, every in runs]
    print(markdown(["metric", "one batch in", options.proxy, "its PSNR"], rows))
    sys.exit()

rows, shares = [], []
for name in options.metric.split(","):
    proxied, rest = bd_rates(name, options.proxy, options), ["", "", ""]
    if load_metric(name).differentiable:
        direct = bd_rates(name, "direct", options)
        shares.append(100 * proxied[0] / direct[0])
        rest = [*map(signed, direct), f"{shares[-1]:.0f} %"]
    rows.append([load_metric(name).name, *map(signed, proxied), *rest])
print(markdown(["metric", options.proxy, "its PSNR", "true gradient", "its PSNR", "share of the gain"], rows))
if shares:
    print(f"mean share: {fmean(shares):.0f} %")
