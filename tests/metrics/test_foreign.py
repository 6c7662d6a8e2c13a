"""Functions and other libraries' metrics give, through load_metric, what they give when they are called properly."""

import copy
from functools import partial

import numpy as np
import piq
import pytest
import pytorch_msssim
import torch
import torch.nn.functional as F
from support import photo
from torchmetrics import image
from torchmetrics.functional import image as functional

from proxiqa import MeanScore, ProxiqaError, ProxyLoss, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg

REFERENCE = to_tensor(np.stack([photo(64, 64, name) for name in ("coffee.png", "chelsea.png")]))
DISTORTED = (204 * jpeg(REFERENCE, 10)).round() / 255


def relative_error(original, version):
    return (original - version).abs().mean() / original.mean()


def turned(pred, target):
    return -relative_error(target, pred).item()


@pytest.mark.parametrize(
    ("given", "proper", "higher_is_better"),
    [
        (relative_error, relative_error, False),
        (turned, lambda x, y: turned(y, x), True),
        (lambda x, y: (x - y).square().mean(dim=(1, 2, 3)), F.mse_loss, False),
        (torch.nn.L1Loss(), F.l1_loss, False),
        (image.VisualInformationFidelity(), lambda x, y: functional.visual_information_fidelity(y, x), True),
        (image.PeakSignalNoiseRatio(data_range=255.0), lambda x, y: -10 * F.mse_loss(x, y).log10(), True),
        (functional.peak_signal_noise_ratio, lambda x, y: -10 * F.mse_loss(x, y).log10(), True),
        (piq.vif_p, lambda x, y: piq.vif_p(y, x), True),
        (piq.VIFLoss(), lambda x, y: 1 - piq.vif_p(y, x), False),
        (partial(piq.gmsd, data_range=255), piq.gmsd, False),
        (pytorch_msssim.SSIM(), partial(pytorch_msssim.ssim, data_range=1), True),
    ],
)
def test_order_scale_and_direction(given, proper, higher_is_better):
    metric, expected = (
        load_metric(given),
        [float(proper(*pair)) for pair in zip(REFERENCE.split(1), DISTORTED.split(1))],
    )
    assert metric(REFERENCE, DISTORTED).tolist() == pytest.approx(expected, rel=3e-3)
    assert metric.higher_is_better is higher_is_better and metric.differentiable is (given is not turned)
    assert MeanScore(given)(REFERENCE, DISTORTED).item() == pytest.approx(np.mean(expected), rel=3e-3)


def test_a_torchmetrics_metric_is_a_loss_and_keeps_its_own_state():
    theirs = image.StructuralSimilarityIndexMeasure(data_range=1.0)
    before = theirs(DISTORTED, REFERENCE)
    loss = copy.deepcopy(ProxyLoss(theirs, "direct", share=1))
    loss.update(REFERENCE, DISTORTED)
    distorted = DISTORTED.clone().requires_grad_()
    loss(REFERENCE, distorted).sum().backward()
    assert loss.last_scores["true_mean"].item() == pytest.approx(before.item(), abs=2e-3)
    assert loss.metric(REFERENCE, DISTORTED - 0.01 * distorted.grad.sign()).mean() > before
    assert theirs.compute() == before


def test_a_module_of_pyiqa_is_a_loss():
    theirs = pytest.importorskip("pyiqa", reason="the extra `iqa` is not installed").create_metric("vif", device="cpu")
    loss = ProxyLoss(theirs)
    loss.update(REFERENCE, DISTORTED)
    assert loss.metric.higher_is_better
    assert loss.last_scores["true_mean"].item() == pytest.approx(theirs(DISTORTED, REFERENCE).mean().item(), rel=1e-3)


@pytest.mark.parametrize(
    ("given", "words"),
    [(lambda x: 0, "CallableMetric"), (lambda x, y: 1, "direction"), (lambda x, y: x - y, "one number"), (3, "int")],
)
def test_what_is_no_metric_is_refused(given, words):
    with pytest.raises(ProxiqaError, match=words):
        load_metric(given)
