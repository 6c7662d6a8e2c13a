"""The metrics that papers report, against their authors' programs."""

import math
import shutil

import numpy as np
import pytest
import torch
from support import photo, save

from proxiqa import ProxiqaError, ProxyLoss, load_metric
from proxiqa.errors import UnavailableError
from proxiqa.io.images import to_tensor
from proxiqa.metrics import filters

SIZES, VGG_SIZES = [(184, 168), (401, 387)], [(67, 45), (40, 301)]
# At those sizes. GFM, FSIMc and PSNR-HVS are by their authors' MATLAB files under Octave, the last on rgb2ycbcr's luma.
# LPIPS and DISTS are by their authors' packages. IW-SSIM and VIFp are by the ports that JPEG AI uses, on rgb2gray's.
AUTHORS = {
    "gfm": (0.89208, 0.88162, 1e-5),
    "fsim": (0.93910, 0.97030, 2e-4),
    "psnr_hvs": (25.9343, 25.7962, 0.01),
    "iwssim": (0.97420, 0.98003, 1e-5),
    "vifp": (0.5233, 0.5375, 1e-4),
    "lpips": (0.43996, 0.22647, 1e-5),
    "dists": (0.22572, 0.12936, 1e-5),
}
WITH_GRADIENT = ["ms_ssim_rgb", "ms_ssim_rgb_db", "ms_ssim_y", "nlpd_iqa", "psnr_y", "psnr_cb", "psnr_cr", *AUTHORS]


def available(name):
    try:
        return load_metric(name)
    except UnavailableError as error:
        pytest.skip(str(error))


def pair(width, height, name="astronaut.png"):
    """A photo, and its blurred and coarsely rounded version."""
    rgb = photo(width, height, name)
    spoilt = (rgb.astype(int) + np.roll(rgb, 1, axis=1) + np.roll(rgb, 1, axis=0)) // 36 * 12
    return to_tensor(rgb), to_tensor(spoilt.astype(np.uint8))


def batch(side):
    return [torch.cat(each) for each in zip(pair(side, side), pair(side, side, "coffee.png"))]


@pytest.mark.parametrize("name", AUTHORS)
def test_the_score_is_that_of_the_authors(name, monkeypatch):
    monkeypatch.setattr(filters, "_STRIP_PIXELS", 1)  # so the larger picture goes in strips
    metric, (*expected, tolerance) = available(name), AUTHORS[name]
    sizes = VGG_SIZES if name in ("lpips", "dists") else SIZES
    assert [metric(*pair(*size)).item() for size in sizes] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("name", WITH_GRADIENT)
def test_a_batch_is_scored_image_by_image_and_its_gradient_helps(name):
    metric = available(name)
    reference, distorted = batch(max(metric.min_size, 48))
    before = metric(reference, distorted)
    alone = [metric(*each).item() for each in zip(reference.split(1), distorted.split(1))]
    assert before.tolist() == pytest.approx(alone, rel=1e-4)
    sign = 1 if metric.higher_is_better else -1
    (gradient,) = torch.autograd.grad(
        metric.differentiable_score(reference, distorted.requires_grad_()).sum(), distorted
    )
    assert (sign * metric(reference, distorted + sign * gradient.sign() / 255) > sign * before).all()


@pytest.mark.parametrize("name", [*WITH_GRADIENT, "dlm", "butteraugli", "butteraugli_3norm"])
def test_it_teaches_a_proxy(name):
    loss = ProxyLoss(available(name))
    reference, distorted = (each[:1] for each in batch(max(loss.metric.min_size, 48)))
    weights = [each.clone() for each in loss.proxy.parameters()]
    loss.update(reference, distorted)
    true = loss.metric.for_crops(reference.shape[2])(reference, distorted).item()
    assert loss.last_scores["true_mean"].item() == pytest.approx(true, rel=1e-4)
    assert not all(map(torch.equal, weights, loss.proxy.parameters()))


def test_butteraugli_takes_both_of_its_programs_figures(cli, tmp_path, monkeypatch):
    if not shutil.which("butteraugli_main"):
        pytest.skip("libjxl's butteraugli_main is not on the PATH")
    worst, norm = (load_metric(name)(*pair(*SIZES[0])).item() for name in ("butteraugli", "butteraugli_3norm"))
    assert (worst, norm) == pytest.approx((17.41, 6.68), rel=0.2)  # libjxl 0.7's; its releases differ a little
    monkeypatch.setenv("PATH", "")
    image = save(tmp_path / "a.png", photo())
    assert cli("score", image, image, "--metric", "butteraugli").refused("libjxl-devtools")


def test_ms_ssim_in_decibels_is_averaged_as_published_curves_are():
    plain, decibels = (load_metric(name)(*batch(161)) for name in ("ms_ssim_rgb", "ms_ssim_rgb_db"))
    assert load_metric("ms_ssim_rgb_db").mean(decibels.tolist()) == pytest.approx(-10 * math.log10(1 - plain.mean()))


def test_iwssim_refuses_a_flat_reference_and_training_drops_it():
    (reference, distorted), metric = batch(161), load_metric("iwssim")
    reference[1] = 0.5
    assert metric.label(reference, distorted).isnan().tolist() == [False, True]
    with pytest.raises(ProxiqaError, match="without detail"):
        metric(reference, distorted)


def test_fsim_shrinks_a_crop_as_it_shrinks_a_picture():
    (reference, distorted), metric = pair(401, 387), load_metric("fsim")
    crops = [each[..., :384, :384].unfold(2, 128, 128).unfold(3, 128, 128)[0] for each in (reference, distorted)]
    crops, whole = [each.flatten(1, 2).transpose(0, 1) for each in crops], metric(reference, distorted).item()
    assert abs(metric.for_crops(128)(*crops).mean() - whole) < 0.01 < abs(metric(*crops).mean() - whole)
