"""SSIMULACRA 2, GFM and ColorVideoVDP."""

import numpy as np
import pytest
import torch
from support import photo, reference_data, rows

from proxiqa import load_metric, read_image
from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg


def test_ssimulacra2_equals_the_reference_program():
    folder, metric = reference_data("pairs"), load_metric("ssimulacra2")
    for row in rows(folder / "ssimulacra2.csv"):
        score = metric(read_image(folder / row["reference"]), read_image(folder / row["distorted"]))
        assert score.item() == pytest.approx(float(row["ssimulacra2"]), abs=0.03), row


# By cloudinary/ssimulacra2, for the photo with its levels rounded down to multiples of `step`.
@pytest.mark.parametrize(
    ("width", "height", "step", "expected"),
    [
        (8, 8, 3, 98.615),
        (9, 31, 8, 95.590),
        (57, 113, 12, 68.852),
        (112, 200, 30, 9.676),
        (255, 129, 6, 90.105),
        (401, 387, 20, 48.828),
    ],
)
def test_ssimulacra2_at_odd_sizes(width, height, step, expected):
    rgb = photo(width, height)
    assert load_metric("ssimulacra2")(to_tensor(rgb), to_tensor(rgb // step * step)).item() == pytest.approx(
        expected, abs=0.1
    )


@pytest.mark.parametrize("name", ["ssimulacra2", "gfm", "cvvdp"])
def test_a_batch_is_scored_image_by_image_and_has_a_gradient(name):
    if name == "cvvdp":
        pytest.importorskip("pycvvdp", reason="the extra cvvdp is not installed")
    metric, reference = (
        load_metric(name),
        to_tensor(np.stack([photo(128, 128, each) for each in ("astronaut.png", "coffee.png")])),
    )
    distorted = jpeg(reference, 15).requires_grad_()
    before = metric(reference, distorted)
    assert before.tolist() == pytest.approx(
        [metric(*pair).item() for pair in zip(reference.split(1), distorted.split(1))], abs=1e-3
    )
    assert metric(reference, reference).tolist() == pytest.approx([metric.best] * 2, abs=1e-4)
    (gradient,) = torch.autograd.grad(metric.differentiable_score(reference, distorted).sum(), distorted)
    assert (metric(reference, distorted + gradient.sign() / 255) > before).all()
