import re
import subprocess
from itertools import permutations

import numpy as np
import pytest
import torch
from support import photo, reference_data, rows, save

from proxiqa import MeanScore, ProxiqaError, load_metric, read_image
from proxiqa.io import ffmpeg
from proxiqa.io.images import read_rgb, to_pixels, to_tensor
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.libvmaf import LibvmafMetric, run_libvmaf
from proxiqa.metrics.selection import load_metrics, score_pixels
from proxiqa.proxies.distortions import jpeg

TOLERANCES = {"vmaf": 0.01, "vmaf_neg": 0.01, "vmaf_v1": 0.01, "ssim": 0.001, "msssim": 0.001, "psnr": 0.001}


def pairs(size=224):
    reference = to_tensor(
        np.stack([photo(size, size, name) for name in ("astronaut.png", "coffee.png", "chelsea.png")])
    )
    return reference, jpeg(reference, 15)


def test_known_values():
    folder = reference_data("pairs")
    metrics = load_metrics(",".join(TOLERANCES), {"depth": 8})
    for row in rows(folder / "expected.csv"):
        reference, distorted = read_rgb(folder / row["reference"]), read_rgb(folder / row["distorted"])
        fitting = [metric for metric in metrics if metric.can_score(*reference.shape[:2])]
        assert [metric.name for metric in fitting] == [name for name in TOLERANCES if row[name]]
        for name, (score,) in score_pixels(fitting, reference[None], distorted[None]).items():
            assert score == pytest.approx(float(row[name]), abs=TOLERANCES[name]), (name, row["distorted"])


@pytest.mark.parametrize(("width", "height"), [(177, 181), (512, 385), (700, 641), (1001, 900)])
def test_ssim_and_msssim_equal_libvmaf_at_sizes_that_it_shrinks(width, height):
    reference = to_tensor(np.tile(photo(400, 400), (3, 3, 1))[:height, :width])
    distorted = jpeg(reference, 10)
    for name, feature in (("ssim", "float_ssim"), ("msssim", "float_ms_ssim")):
        truth = LibvmafMetric(name, (0, 1))
        truth.key, truth.feature = feature, f"name={feature}"
        assert load_metric(name)(reference, distorted).item() == pytest.approx(
            truth(reference, distorted).item(), abs=5e-4
        )


def test_yuv_psnr_equals_ffmpeg(tmp_path):
    paths = [save(tmp_path / f"{number}.png", to_pixels(images)[0]) for number, images in enumerate(pairs())]
    graph = "[0]format=yuv444p[a];[1]format=yuv444p[b];[a][b]psnr"
    command = [ffmpeg.executable(), "-i", paths[0], "-i", paths[1], "-lavfi", graph, "-f", "null", "-"]
    expected = float(re.search(r"average:(\S+)", subprocess.run(command, capture_output=True, text=True).stderr)[1])
    assert load_metric("psnr_yuv")(*map(read_image, paths)).item() == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("name", ["vmaf", "vmaf_neg", "vmaf_v1", "vif", "dlm"])
def test_a_batch_is_scored_as_stills(name):
    metric, (reference, distorted) = load_metric(name), pairs()
    alone = torch.cat([metric(*pair) for pair in zip(reference.split(1), distorted.split(1))])
    assert torch.equal(metric(reference, distorted), alone)
    assert (alone < metric(reference, reference)).all()


@pytest.mark.parametrize(
    ("name", "height", "width"), [("vmaf", 32, 99), ("vmaf_v1", 215, 215), ("vmaf_v1", 79, 300), ("msssim", 175, 300)]
)
def test_small_images_are_refused_before_ffmpeg(name, height, width, monkeypatch):
    monkeypatch.setenv("PROXIQA_FFMPEG", "no-such-program")
    with pytest.raises(ProxiqaError, match=f"too small for {name}"):
        load_metric(name)(*torch.zeros(2, 1, 3, height, width))


@pytest.mark.parametrize(
    ("name", "width", "height"), [("vmaf", 33, 33), ("vmaf_v1", 216, 80), ("vmaf_v1", 80, 216), ("vif", 33, 33)]
)
def test_the_least_sizes_work(name, width, height):
    reference = to_tensor(photo(width, height))
    metric = load_metric(name)
    assert metric.low < metric(reference, jpeg(reference, 20)).item() < metric.high


@pytest.mark.parametrize(("name", "tolerance"), [("vmaf", 0.5), ("vmaf_neg", 0.5), ("ssim", 1e-5), ("msssim", 1e-5)])
def test_gradients_follow_the_true_score(name, tolerance):
    metric, (reference, distorted) = load_metric(name).for_crops(128), pairs(128)
    estimate = metric.differentiable_score(reference, distorted.requires_grad_())
    before = metric(reference, distorted)
    assert estimate.tolist() == pytest.approx(before.tolist(), abs=tolerance)
    (gradient,) = torch.autograd.grad(estimate.sum(), distorted)
    assert (metric(reference, distorted + gradient.sign() / 255) > before).all()


def test_torchmetrics_mean_over_uneven_batches():
    (reference, distorted), mean = pairs(64), MeanScore("vmaf")
    mean.update(reference[:2], distorted[:2])
    mean(reference[2:], distorted[2:])
    assert mean.compute().item() == pytest.approx(load_metric("vmaf")(reference, distorted).mean().item(), abs=1e-4)
    assert mean.higher_is_better and not MeanScore("mse").higher_is_better


def test_ssim_scores_a_crop_as_it_scores_the_whole_picture():
    reference = to_tensor(photo(512, 512))
    distorted = jpeg(reference, 10)
    metric = load_metric("ssim")
    tiles = [
        each.unfold(2, 128, 128).unfold(3, 128, 128)[0].flatten(1, 2).transpose(0, 1) for each in (reference, distorted)
    ]
    whole = metric(reference, distorted).item()
    assert metric.for_crops(128)(*tiles).mean().item() == pytest.approx(whole, abs=0.005)
    assert metric(*tiles).mean().item() < whole - 0.02


def test_metrics_in_any_set_and_order_score_as_they_do_alone():
    reference, distorted = (to_pixels(images)[:1, :80] for images in pairs())
    metrics = load_metrics("vif,vmaf,vmaf_neg,vmaf_v1")
    alone = {metric.name: score_pixels([metric], reference, distorted)[metric.name] for metric in metrics}
    for chosen in (*permutations(metrics, 2), metrics, metrics[::-1]):
        assert score_pixels(chosen, reference, distorted) == {metric.name: alone[metric.name] for metric in chosen}


@pytest.mark.parametrize(
    ("fits", "fails"), [((1920, 161), (1920, 160)), ((1200, 81), (1200, 80)), ((80, 6012), (80, 6013))]
)
def test_the_limits_of_vmaf_v1_are_those_of_libvmaf(fits, fails):
    def ramp(width, height):
        return Frames((60 + np.indices((1, height, width, 3))[1:3].sum(axis=0) // 40 % 100).astype(np.uint8))

    metric = load_metric("vmaf_v1")
    assert metric.can_score(*fits) and run_libvmaf([metric], ramp(*fits), ramp(*fits))[0] > 80
    assert not metric.can_score(*fails)
    with pytest.raises(ProxiqaError, match="FFmpeg"):
        run_libvmaf([metric], ramp(*fails), ramp(*fails))
    assert metric.can_score(6000, 6000) and not metric.can_score(8000, 6000)


def test_a_default_metric_that_cannot_score_is_left_out_and_a_named_one_refused(cli, tmp_path):
    wide = save(tmp_path / "images/wide.png", np.tile(photo(384, 100), (1, 5, 1)))
    outcome = cli("score", wide, wide, check=True)
    assert "vmaf_v1 is left out" in outcome.err and "97.4" in outcome.out
    assert cli("score", wide, wide, "--metric", "vmaf_v1").refused("too low", "161")
    save(tmp_path / "images/usual.png", photo())
    assert cli("evaluate", wide.parent, "--anchor", "jpeg", "--metric", "vmaf_v1", "--out", tmp_path).refused(
        "wide.png"
    )


def test_score_warns_that_a_flat_reference_hides_noise(cli, tmp_path):
    flat = np.full((224, 224, 3), 128, np.uint8)
    noisy = save(tmp_path / "noisy.png", (flat + np.random.default_rng(0).normal(0, 25, flat.shape)).astype(np.uint8))
    outcome = cli("score", save(tmp_path / "flat.png", flat), noisy, "--metric", "vmaf,vif,vmaf_v1,psnr", check=True)
    assert "97.4" in outcome.out and "is flat, so vmaf, vif cannot" in outcome.err
    assert "flat" not in cli("score", save(tmp_path / "a.png", photo(224, 224)), noisy, check=True).err
