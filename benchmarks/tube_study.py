"""The whole study of local distortion at the paper's size, with simulated observers in the place of its people.

python benchmarks/tube_study.py PHOTO_FOLDER OUT

The observers see SSIMULACRA 2's loss, which is no row of the table, through Gaussian noise. So the curves are
model-labelled. Steps whose outputs are in OUT are not run again.
"""

import sys
from pathlib import Path

import numpy as np
from common import in_process
from scipy.spatial.distance import cdist
from scipy.stats import zscore

from proxiqa import load_metric
from proxiqa.io.images import find_images
from proxiqa.metrics.selection import load_metrics
from proxiqa.reports.tables import write_csv
from proxiqa.sensitivity.curves import attach_curves, chosen_tubes, read_tubes
from proxiqa.sensitivity.responses import responses
from proxiqa.subjective.quadruplets import design

PHOTOS, TUBES, OBSERVERS, TRIALS = 67, 268, 1130, 40
TOP = 2.25  # the mean scale of the last level in the judgements of Pastor and Le Callet's participants (2023)

out = Path(sys.argv[2])
folder, answers, scale = out / "tubes", out / "quadruplets.csv", out / "scale.csv"
if not folder.exists():
    (out / "photos").mkdir(parents=True)
    for path in find_images(Path(sys.argv[1]))[:PHOTOS]:
        (out / "photos" / path.name).symlink_to(path.resolve())
    in_process("sensitivity", "tubes", out / "photos", "--count", 32, "--choose", TUBES, "--out", folder)
every = read_tubes(folder)
tubes, random = chosen_tubes(every, folder), np.random.default_rng(0)

metrics = load_metrics("psnr_y,ssim,vif,dlm,vmaf")
points = zscore(np.hstack([responses(every, metric).reshape(len(every), -1) for metric in metrics]))
distances, names = cdist(points, points), {tube.content for tube in tubes}
for name, subsets in (
    ("chosen", [[tube.content in names for tube in every]]),
    ("random", [np.random.default_rng(seed).permutation(len(every))[:TUBES] for seed in range(20)]),
):
    gaps = np.array([distances[subset].min(axis=0) for subset in subsets])
    print(f"to the nearest {name} tube: mean distance {gaps.mean():.2f}, largest {gaps.max(axis=1).mean():.2f}")

losses = 100 - responses(tubes, load_metric("ssimulacra2")).reshape(len(tubes), -1)
truth = np.pad(losses * TOP / losses[:, -1].mean(), ((0, 0), (1, 0)))
if not scale.exists():
    trials, rows = design([range(truth.shape[1])] * len(tubes)), []
    for observer in range(OBSERVERS):
        for at in random.choice(len(trials), TRIALS, replace=False):
            first, second = (truth[tube, high] - truth[tube, low] for tube, low, high in trials[at])
            shown = [cell for tube, *levels in trials[at] for cell in (tubes[tube].content, *levels)]
            rows.append([observer, *shown, int(second - first + random.normal() > 0)])
    pairs = [name for pair in (1, 2) for name in (f"content_{pair}", f"level_{pair}a", f"level_{pair}b")]
    write_csv(answers, ["observer", *pairs, "second_differs_more"], rows)
    in_process("subjective", "mlds", answers, "--resamples", 20, "--out", scale)
attach_curves(tubes, scale)
found, true = np.array([list(tube.scores.values()) for tube in tubes]).ravel(), truth[:, 1:].ravel()
print(f"MLDS against the truth: PLCC {np.corrcoef(found, true)[0, 1]:.3f}, slope {found @ true / (true @ true):.2f}")

for backbone in ("efficientnet-lite0", "resnet18", "resnet50", "vgg16"):
    if not (out / backbone / "results.csv").exists():
        rest = [] if backbone == "efficientnet-lite0" else ["--metric", "none"]
        in_process(
            "sensitivity", "fit", folder, "--curves", scale, "--backbone", backbone, *rest, "--out", out / backbone
        )
