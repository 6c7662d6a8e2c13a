"""The models of `subjective fit`, against libraries where one has them, and their files."""

import json
import lzma

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from skimage.metrics import structural_similarity
from support import FIXTURES, photo
from torchvision.ops import deform_conv2d

from proxiqa import ProxiqaError, ProxyLoss, load_metric
from proxiqa.io.images import to_pixels, to_tensor
from proxiqa.metrics.colour import grey
from proxiqa.metrics.fitted import egb
from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.biecon import local_ssim
from proxiqa.metrics.fitted.diivine import Diivine
from proxiqa.metrics.fitted.dists import RefittedDists
from proxiqa.metrics.fitted.pieapp import PieApp
from proxiqa.metrics.fitted.radn import DeformableConvolution, Radn
from proxiqa.metrics.fitted.svm import Svm, fit_svr
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.learned import FORMAT
from proxiqa.metrics.selection import score_pixels
from proxiqa.metrics.vmaf import VmafModel
from proxiqa.metrics.vmaf_features import fit_vmaf, vmaf_features

EXPECTED = json.loads((FIXTURES / "expected-fitted.json").read_text())
IMAGE = to_tensor(photo(128, 96))
BANDED = (IMAGE * 12).round() / 12


def stored(network, folder):
    path = folder / f"metric-1-{network}.safetensors"
    path.write_bytes(lzma.decompress((FIXTURES / f"{path.name}.xz").read_bytes()))
    return path


def examples(features, targets, codecs=None):
    count = len(targets)
    return Examples(features, targets, np.arange(count) % 2, np.zeros(count) if codecs is None else codecs)


@pytest.mark.parametrize("network", EXPECTED)
def test_a_stored_file_scores_as_it_did(network, tmp_path):
    metric = load_metric(stored(network, tmp_path))
    assert metric.needs_reference == (network in ("radn", "egb", "pieapp", "dists", "vmaf"))
    assert metric.differentiable == (network in ("radn", "pieapp", "dists", "biecon")) and not metric.higher_is_better
    reference = IMAGE if metric.needs_reference else 1 - IMAGE
    assert metric(reference, BANDED).item() == pytest.approx(EXPECTED[network], rel=1e-3)
    if metric.differentiable:
        distorted = BANDED[..., :64, :64].clone().requires_grad_()
        metric.for_crops(64).differentiable_score(IMAGE[..., :64, :64], distorted).backward()
        assert distorted.grad.isfinite().all() and distorted.grad.any()


def test_a_metric_without_a_reference_is_a_training_target():
    loss, reference = ProxyLoss("brisque"), IMAGE[..., :64, :64]
    distorted = BANDED[..., :64, :64].clone().requires_grad_()
    loss(reference, distorted).backward()
    loss.update(reference, distorted)
    assert distorted.grad.isfinite().all() and distorted.grad.any()


@pytest.mark.parametrize(
    ("network", "damage"),
    [
        ("brisque", lambda tensors, fields: tensors.update({"svr.slopes": torch.ones(3)})),
        ("egb", lambda tensors, fields: tensors["forest.roots"].fill_(1e9)),
        ("niqe", lambda tensors, fields: tensors.pop("fitted.line")),
        ("niqe", lambda tensors, fields: fields.update(network="../../conf/metric/psnr")),
    ],
)
def test_a_damaged_file_is_refused(network, damage, tmp_path):
    with FORMAT.open(path := stored(network, tmp_path)) as fields:
        tensors = safetensors.torch.load(path.read_bytes())
    damage(tensors, fields)
    FORMAT.write(path, tensors, **fields)
    with pytest.raises(ProxiqaError, match="damaged"):
        load_metric(path)


def test_the_deformable_convolution_is_torchvisions():
    torch.manual_seed(0)
    layer, maps, offsets = DeformableConvolution(3), torch.randn(2, 3, 8, 8), 2 * torch.randn(2, 18, 8, 8)
    expected = deform_conv2d(maps, offsets, layer.weight, layer.bias, padding=1)
    assert torch.allclose(layer(maps, offsets), expected, atol=1e-5)


def test_radn_has_the_size_of_the_authors_network():
    with torch.device("meta"):
        assert sum(parameter.numel() for parameter in Radn().parameters()) == 21881812


def test_pieapp_has_the_features_of_piq():
    from piq.pieapp import PieAPPModel

    with torch.device("meta"):  # its dense layer has 62 million weights
        ours, theirs = PieApp(), PieAPPModel()
    assert ours.error[0].weight.shape == theirs.fc1_score.weight.shape
    assert ours.weight[0].weight.shape == theirs.fc1_weight.weight.shape
    assert [each.weight.shape for each in ours.convolutions] == [
        each.weight.shape for each in theirs.children() if isinstance(each, torch.nn.Conv2d)
    ]
    narrow, patch = PieApp(2), IMAGE[..., :64, :64].contiguous()
    for number, convolution in enumerate(narrow.convolutions, 1):
        setattr(theirs, f"conv{number}", convolution)
    assert torch.allclose(narrow.features(patch), theirs(patch)[0], atol=1e-6)


def test_biecon_first_learns_each_patchs_ssim():
    x, y = (F.avg_pool2d(255 * grey(each), 2)[0, 0].double().numpy() for each in (IMAGE, BANDED))
    _, expected = structural_similarity(
        x, y, data_range=255, gaussian_weights=True, use_sample_covariance=False, full=True
    )
    assert local_ssim(IMAGE, BANDED, 32)[0, 6].item() == pytest.approx(expected[16:32, 32:48].mean(), abs=1e-4)


def test_egb_gives_the_mean_of_its_libraries(monkeypatch):
    random, boosters = np.random.default_rng(0), egb.boosters()
    monkeypatch.setattr(egb, "boosters", lambda: boosters)
    features, model = random.random((160, 3), np.float32).round(2).astype(float), egb.Egb()
    model.fit(examples(features[:100], features[:100, 0] * features[:100, 1]))
    expected = np.mean([booster.predict(features) for booster in boosters], axis=0)
    assert model.predict(torch.tensor(features)).numpy() == pytest.approx(expected, abs=1e-5)


def test_refitted_dists_starts_from_dists_and_finds_the_channels_that_matter():
    model, dists, random = RefittedDists(), load_metric("dists"), np.random.default_rng(0)
    pair = IMAGE[..., :32, :32], to_tensor(to_pixels(BANDED))[..., :32, :32]
    assert (model.features(*pair) @ dists.weights.double()).item() == pytest.approx(dists(*pair).item(), rel=1e-4)
    causes = random.random((40, 2))
    features = np.repeat(causes, model.size // 2, axis=1)
    model.fit(examples(features[:30], 1 - causes[:30, 0]))
    assert model.predict(torch.tensor(features[30:])).numpy() == pytest.approx(1 - causes[30:, 0], abs=0.05)


def test_an_svr_is_scikit_learns():
    features, svm = np.random.default_rng(0).normal(3, 5, (20, 4)), Svm()
    inputs = svm.rescale(features)
    svm.adopt(machines := [fit_svr(inputs, inputs[:, column] ** 2, np.zeros(20)) for column in (0, 1)])
    assert svm(torch.tensor(features)).T.numpy() == pytest.approx(np.array([each.predict(inputs) for each in machines]))


def test_diivine_takes_each_codecs_own_regression():
    random, model = np.random.default_rng(0), Diivine()
    second, strength = np.arange(60) // 2 % 2, random.random(60)
    features, targets = np.column_stack([second, strength]), np.where(second, strength, 1 - strength)
    model.fit(examples(features[:48], targets[:48], second[:48]))
    assert model.scores.bias.shape == (2,)
    assert model.predict(torch.tensor(features[48:])).numpy() == pytest.approx(targets[48:], abs=0.12)


@pytest.mark.parametrize("clip", [0, 3])
def test_libvmaf_gives_a_retrained_models_scores(clip):
    pixels = np.stack([photo(64 + shift, 64)[:, shift:] for shift in range(6)])
    steps = np.arange(4, 40, 6, dtype=np.uint8)[:, None, None, None]
    pair = Frames(pixels, clip=clip), Frames(pixels // steps * steps, clip=clip)
    features = vmaf_features(*pair)
    assert features[:, 1].any() == bool(clip)
    model = fit_vmaf(features, 10.0 + steps.flatten(), np.zeros(6))
    scores = score_pixels([VmafModel(model.model(), "own")], *pair)["own"]
    assert scores == pytest.approx(model(features), abs=1e-3) and scores[-1] > scores[0] + 10
