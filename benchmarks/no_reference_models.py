"""Makes the models behind the names `brisque` and `niqe`.

python benchmarks/no_reference_models.py TOOLBOX OUT PHOTO_FOLDER...

TOOLBOX is a clone of dsoellinger/blind_image_quality_toolbox, which has the authors' models. NIQE's pristine Gaussian
is that of the photos which theirs finds natural. BRISQUE's SVR is fitted to distorted crops, model-labelled by theirs.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from proxiqa.io.images import decode, encode, find_images, read_rgb, to_tensor
from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.brisque import Brisque
from proxiqa.metrics.fitted.niqe import Niqe
from proxiqa.metrics.learned import LearnedMetric

SIDE = 384
NATURAL = 4  # of 3, 3.5, 4 and 5, this brought the scores of GB82's photos nearest to the authors'
toolbox, out, *folders = map(Path, sys.argv[1:])
paths, random = [path for folder in folders for path in find_images(folder)], np.random.default_rng(0)
origin = {"folders": [folder.name for folder in folders]}


def versions(rgb: np.ndarray) -> list[np.ndarray]:
    top, left = (random.integers(length - SIDE + 1) for length in rgb.shape[:2])
    rgb, strength = rgb[top : top + SIDE, left : left + SIDE], random.random
    coded = [
        encode(rgb, "JPEG", quality=round(3 * 30 ** strength())),
        encode(rgb, "JPEG", quality=round(5 + 60 * strength())),
        encode(rgb, "JPEG2000", quality_layers=[8 * 30 ** strength()], irreversible=True, mct=1),
        encode(rgb, "WEBP", quality=round(80 * strength() ** 2)),
    ]
    blurred = gaussian_filter(rgb, 0.4 * 15 ** strength(), axes=(0, 1))
    noisy = (rgb + random.normal(0, 60 ** strength(), rgb.shape)).clip(0, 255).round().astype(np.uint8)
    return [rgb, *map(decode, coded), blurred, noisy]


niqe = Niqe()
niqe.read_release(toolbox / "+niqe/modelparameters.mat")
metric = LearnedMetric(niqe, "niqe", 1, 0)
natural = [path for path in paths if metric(image := to_tensor(read_rgb(path)), image) < NATURAL]
niqe.fit_pristine(to_tensor(read_rgb(path)) for path in natural)
metric.save(out / "niqe.safetensors", "niqe", origin | {"photos": len(natural)})

theirs, ours = Brisque(), Brisque()
theirs.read_release(toolbox / "+brisque/allmodel")
batches = (to_tensor(np.stack(versions(read_rgb(path)))) for path in paths)
found = [(row, number) for number, batch in enumerate(batches) for row in ours.features(batch, batch)]
features, groups = (np.array(each) for each in zip(*(pair for pair in found if pair[0].isfinite().all())))
labels = theirs.predict(theirs.svr.bias.new_tensor(features)).numpy()
ours.fit(Examples(features, labels, groups, np.zeros(len(groups))))
LearnedMetric(ours, "brisque", 100, 0).save(
    out / "brisque.safetensors", "brisque", origin | {"photos": len(paths), "stimuli": len(labels)}
)
