"""The metrics that need no reference. `benchmarks/authors_programs.py` wrote the values of the authors' programs."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.io import savemat
from sklearn.svm import SVR
from support import FIXTURES, ffmpeg, photo, save

from proxiqa import Blend, CommandMetric, ProxiqaError, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.metrics.fitted.recipes import recipe
from proxiqa.metrics.fitted.scene_statistics import aggd
from proxiqa.metrics.no_reference import NoReference
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.planes import blur

OCTAVE = json.loads((FIXTURES / "expected-octave.json").read_text())
IMAGE = to_tensor(photo(200, 192))
named = cache(load_metric)


@pytest.mark.parametrize(("name", "rel", "abs"), [("brisque", 1e-6, 0), ("bliinds2", 1e-6, 0), ("diivine", 2e-3, 2e-6)])
def test_features_are_those_of_the_authors_program(name, rel, abs):
    image = to_tensor(photo(*OCTAVE[name]["size"]))
    assert recipe(name)[0]().features(image, image)[0].tolist() == pytest.approx(OCTAVE[name]["values"], rel, abs)


def test_niqe_with_a_matlab_file_is_the_authors_program(tmp_path):
    savemat(tmp_path / "a.mat", {"mu_prisparam": np.full((1, 36), 0.5), "cov_prisparam": np.eye(36) / 100})
    image = to_tensor(photo(*OCTAVE["niqe"]["size"]))
    assert NoReference("niqe", str(tmp_path / "a.mat"))(image, image).tolist() == pytest.approx(
        OCTAVE["niqe"]["values"]
    )


def test_brisque_with_libsvm_files_is_libsvm(tmp_path):
    random = np.random.default_rng(0)
    inputs = random.uniform(-1, 1, (9, 36)) * (random.random((9, 36)) > 0.2)  # the format leaves out zeros
    svr = SVR(gamma=0.05, C=100).fit(inputs, random.uniform(0, 100, 9))
    lines = [f"gamma 0.05\nrho {-svr.intercept_[0]}\nSV"]
    for weight, vector in zip(svr.dual_coef_[0], svr.support_vectors_):
        lines.append(f"{weight} " + " ".join(f"{at}:{value}" for at, value in enumerate(vector, 1) if value))
    (tmp_path / "allmodel").write_text("\n".join(lines))
    (tmp_path / "allrange").write_text("x\n-1 1\n" + "".join(f"{at} -1 3\n" for at in range(1, 37)))
    image, expected = to_tensor(photo(*OCTAVE["brisque"]["size"])), [(np.array(OCTAVE["brisque"]["values"]) - 1) / 2]
    metric = NoReference("brisque", str(tmp_path / "allmodel"))
    assert metric(image, image).item() == pytest.approx(svr.predict(expected).item(), abs=1e-3)
    for name in ("brisque", "niqe"):
        with pytest.raises(ProxiqaError, match=f"allrange as the authors' {name}"):
            NoReference(name, str(tmp_path / "allrange"))


@pytest.mark.parametrize("shape", [0.6, 1, 2])
def test_an_asymmetric_generalised_gaussian_is_recovered(shape):
    random, law = np.random.default_rng(0), stats.gennorm(shape)
    sample = np.abs(law.rvs((300, 300), random)) * random.choice([-1, 2], (300, 300), p=[1 / 3, 2 / 3])
    assert [*map(float, aggd(torch.tensor(sample)))] == pytest.approx([shape, law.std(), 2 * law.std()], rel=0.04)


@pytest.mark.parametrize("name", ["brisque", "niqe"])
def test_by_name_damage_raises_the_score_whatever_the_reference(name):
    noisy = IMAGE + 0.1 * torch.randn(IMAGE.shape, generator=torch.Generator().manual_seed(0))
    images, metric = torch.cat([IMAGE, jpeg(IMAGE, 5), blur(IMAGE, 3), noisy.clamp(0, 1)]), named(name)
    scores = metric(images, images)
    assert not metric.higher_is_better and (scores[1:] > 1.3 * scores[0]).all()
    assert metric(1 - IMAGE, IMAGE).item() == pytest.approx(scores[0].item())
    black = torch.zeros_like(IMAGE)
    assert metric.label(black, black).isnan().all()
    with pytest.raises(ProxiqaError, match="without detail"):
        metric(black, black)


def test_a_lone_picture_folder_or_video_is_scored(cli, tmp_path):
    path = save(tmp_path / "in/a.png", photo(200, 192))
    save(tmp_path / "in/a.jpg", photo(200, 192), quality=5)
    (row,) = json.loads(cli("score", path, "--json", check=True).out)
    scores = {name: pytest.approx(named(name)(IMAGE, IMAGE).item()) for name in ("brisque", "niqe")}
    assert row == {"distorted": str(path), **scores}
    header, poor, good = cli("score", path.parent, "--metric", "niqe", "--csv", check=True).out.split()
    assert header == "distorted,niqe" and float(poor.split(",")[1]) > float(good.split(",")[1])
    ffmpeg("-loop", 1, "-i", path, "-frames", 2, "-pix_fmt", "yuv420p", tmp_path / "a.y4m")
    assert len(json.loads(cli("score", tmp_path / "a.y4m", "--json", check=True).out)[0]["frames"]) == 2
    assert cli("score", path, "--metric", "niqe,psnr").refused("psnr cannot score without a reference")
    assert cli("score", path, "--pattern", "{}").refused("two folders")
    assert "inf" in cli("score", path, "--metric", "psnr", path, check=True).out


def test_a_blend_or_a_program_needs_a_reference_only_if_it_uses_one():
    assert not Blend({"brisque": 1, "niqe": 5}).needs_reference and Blend({"niqe": 1, "nlpd": 1}).needs_reference
    assert not CommandMetric(["rate", "{distorted}"], name="own").needs_reference
    assert CommandMetric(["rate", "{reference}", "{distorted}"], name="own").needs_reference
