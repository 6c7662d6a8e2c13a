import subprocess
from urllib.error import URLError

import numpy as np
import pytest
import torch
from support import photo, rows, save

from proxiqa import ProxiqaError
from proxiqa.io import ffmpeg
from proxiqa.io.images import read_rgb, to_tensor
from proxiqa.metrics.block_weights import xpsnr_weights
from proxiqa.metrics.colour import luma
from proxiqa.reports.tables import write_csv
from proxiqa.sensitivity.backbones import Backbone
from proxiqa.sensitivity.curves import read_tubes
from proxiqa.sensitivity.fitting import Choice, _shape, _svr
from proxiqa.sensitivity.predictor import curve


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    """26 frames in which the scene drifts left by 2 pixels and up by 1."""
    path = tmp_path_factory.mktemp("video") / "a:b 'é'.mkv"
    frames = np.stack([photo(300, 300)[number : number + 192, 2 * number : 2 * number + 193] for number in range(26)])
    command = [
        ffmpeg.executable(),
        "-f",
        "rawvideo",
        "-pix_fmt",
        "rgb24",
        "-s",
        "193x192",
        "-i",
        "-",
        "-c:v",
        "ffv1",
        path,
    ]
    subprocess.run(command, input=frames.tobytes(), check=True, capture_output=True)
    return path


@pytest.fixture(scope="module")
def stills(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stills")
    for name in (
        "astronaut.png",
        "coffee.png",
        "chelsea.png",
        "ihc.png",
        "motorcycle_left.png",
        "camera.png",
        "rocket.jpg",
    ):
        save(folder / "in" / f"{name}.png", photo(256, 256, name))
    cli("sensitivity", "tubes", folder / "in", "--out", folder, "--count", 12, "--quantizers", "25,45,60", check=True)
    return folder


@pytest.fixture(scope="module")
def fitted(cli, stills):
    options = ["--label", "ssim", "--metric", "none", "--folds", 3]
    cli("sensitivity", "fit", stills, *options, "--out", stills / "fit", check=True)
    return stills / "fit"


def test_tubes_follow_the_motion_and_record_their_error(cli, video, tmp_path):
    cli("sensitivity", "tubes", video, "--out", tmp_path, "--count", 9, "--quantizers", "20,60", check=True)
    tubes = read_tubes(tmp_path)
    assert len(tubes) == 18
    for tube in (tube for tube in tubes if tube.content.endswith("x64_y64")):
        pixels = tube.pixels()
        assert pixels.shape == (3, 12, 64, 64, 3) and (pixels[0] == pixels[0, 0]).all()
        error = (luma(to_tensor(pixels[2])) - luma(to_tensor(pixels[0]))).square().mean().item()
        assert 0 < tube.errors[1][0] < tube.errors[2][0] == pytest.approx(error)
    assert cli("sensitivity", "tubes", video, "--out", tmp_path).refused("already holds")


def test_a_bad_or_small_source_is_named(cli, tmp_path):
    (tmp_path / "a.mp4").write_text("no video")
    assert cli("sensitivity", "tubes", tmp_path / "a.mp4", "--out", tmp_path / "out").refused("a.mp4")
    assert cli("sensitivity", "map", tmp_path / "a.mp4", "--out", tmp_path / "out/a.csv").refused("a.mp4")
    assert cli("sensitivity", "tubes", save(tmp_path / "a.png", photo(40, 99)), "--out", tmp_path / "out").refused(
        "smaller"
    )
    assert not (tmp_path / "out").exists()


def test_the_saved_svr_predicts_as_scikit_learn_does():
    from sklearn.svm import SVR

    random = np.random.default_rng(0)
    inputs = random.normal(size=(60, 3))
    targets = np.sin(inputs).sum(axis=1)
    targets = (targets - targets.mean()) / targets.std()
    expected = SVR(C=3, gamma=0.2).fit(inputs, targets).predict(inputs + 0.3)
    assert _svr(inputs, 5 * targets + 2, Choice("", 3, 0, 3, 0.2))(inputs + 0.3) == pytest.approx(
        5 * expected + 2, abs=1e-2
    )


def test_the_exponential_curve_is_recovered():
    error = np.array([0.2, 0.5, 1, 2, 4])
    scores = -3 * (np.exp(-0.52 * error) - 1)
    slope, bend = _shape(error, scores, np.sinh(np.linspace(-3, 1, 41)), 1e-3)
    assert curve(np.exp(slope), np.sinh(bend), error) == pytest.approx(scores, rel=0.01)


def test_the_models_beat_plain_mse_on_sources_they_never_saw(fitted):
    results = {row["method"]: row for row in rows(fitted / "results.csv")}
    assert list(results) == ["mse", "wpsnr", "xpsnr", "libaom", "raw", "lin", "exp"]
    assert max(float(results[kind]["srcc"]) for kind in ("raw", "lin", "exp")) > float(results["mse"]["srcc"])
    assert results["raw"]["labels"] == "model-labelled by ssim"
    assert len({(row["source"], row["part"]) for row in rows(fitted / "split.csv")}) == 7


def test_curves_from_a_sheet(cli, stills, tmp_path):
    curves = [[row["content"].upper(), row["level"], 0.1 * float(row["mse"])] for row in rows(stills / "tubes.csv")]
    command = ["sensitivity", "fit", stills, "--curves", tmp_path / "curves.csv", "--folds", 2, "--out", tmp_path]
    command += ["--metric", "none"]
    write_csv(tmp_path / "curves.csv", ["content", "level", "scale"], [*curves, ["stranger", 1, 2]])
    assert "stranger" in cli(*command).err
    write_csv(tmp_path / "curves.csv", ["content", "level", "scale"], curves[:-6])
    cli(*command, check=True)
    results = {row["method"]: float(row["srcc"]) for row in rows(tmp_path / "results.csv")}
    assert results["mse"] == pytest.approx(1) and results["lin"] > 0.99


def test_backbone_weights_come_from_a_file_or_not_at_all(tmp_path, monkeypatch):
    import torchvision

    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setattr("torchvision.models._api.load_state_dict_from_url", offline)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    for name in ("squeezenet1_1", "resnet18"):
        with pytest.raises(ProxiqaError, match=r"no network.*--weights"):
            Backbone.pretrained(name)
    classifier = torchvision.models.resnet18().eval()
    torch.save(classifier.state_dict(), tmp_path / "w.pth")
    with pytest.raises(ProxiqaError, match="do not fit"):
        Backbone.pretrained("squeezenet1_1", tmp_path / "w.pth")
    frames = torch.rand(2, 3, 64, 64)
    classifier.fc = torch.nn.Identity()
    last = classifier(torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))(frames))
    features = Backbone.pretrained("resnet18", tmp_path / "w.pth")(frames[None])[0]
    assert torch.allclose(features[:, -512:], torch.stack([last.mean(dim=0), last.var(dim=0, correction=0)]), atol=1e-4)


def test_a_map_as_csv_and_as_numpy(cli, tmp_path):
    image = save(tmp_path / "a.png", photo(203, 150))
    for name in ("w.csv", "w.npy"):
        cli("sensitivity", "map", image, "--out", tmp_path / name, check=True)
    expected = xpsnr_weights(luma(to_tensor(photo(203, 150)))).values.numpy()
    assert np.array_equal(np.load(tmp_path / "w.npy"), expected)
    assert [float(row["weight"]) for row in rows(tmp_path / "w.csv")] == pytest.approx(expected.flatten().tolist())
    assert read_rgb(tmp_path / "w.heatmap.png").std() > 0
    assert cli("sensitivity", "map", image, "--out", tmp_path / "w.csv", "--heatmap", image).refused("never replaced")
    assert cli("sensitivity", "map", image, "--out", tmp_path / "w.csv", "--method", "best").refused(
        "unknown weighting"
    )


def test_a_videos_map_has_every_frame(cli, video, fitted, tmp_path):
    cli("sensitivity", "map", video, "--out", tmp_path / "x.npy", check=True)
    means = np.load(tmp_path / "x.npy").mean(axis=(1, 2))
    assert len(means) == 26 and (means[1:] < means[0]).all()  # motion masks, across the borders of clips too
    cli("sensitivity", "map", video, "--method", fitted / "exp.safetensors", "--out", tmp_path / "e.npy", check=True)
    weights = np.load(tmp_path / "e.npy")
    assert weights.shape == (26, 3, 4) and weights.min() > 0 and weights.std() > 0


def test_weights_change_what_training_learns(train, fitted, tmp_path):
    errors = set()
    for number, method in enumerate(("null", "xpsnr", "libaom", fitted / "lin.safetensors")):
        train(
            "metric=mse",
            "steps=1",
            "data.val_images=0",
            "data.crop=128",
            f"sensitivity={method}",
            codec="lite",
            name=str(number),
        )
        errors.add(float(rows(tmp_path / f"{number}/metrics.csv")[0]["train/mse"]))
    assert len(errors) == 4 and max(errors) < 2 * min(errors)
