"""What a paper's author brings: checkpoints, an encoder, decoded pictures, published curves and others' conditions."""

import json
import math
import sys

import bjontegaard
import numpy as np
import pytest
import torch
import yaml
from compressai.registry import MODELS
from compressai.utils.eval_model.__main__ import main as eval_model
from PIL import Image
from support import photo, reference_data, rows, save, script

from proxiqa.codecs.compressai import Bmshj
from proxiqa.evaluation.selection import load_coders
from proxiqa.io import ffmpeg
from proxiqa.io.images import decode, encode, to_tensor

QUALITIES = [10, 30, 60, 90]
NAMES = {"a": "astronaut.png", "sub/{b} $c": "coffee.png"}


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for name, file in NAMES.items():
        save(folder / f"{name}.png", photo(181, 170, file))
    return folder


def anchor(path, **settings):
    path.write_text(yaml.safe_dump(settings))
    return path


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    """Working codecs at two rates, as CompressAI's example saves one from several GPUs, and as a bare state dict."""
    folder, paths = tmp_path_factory.mktemp("checkpoints"), []
    for lmbda in (0.002, 0.05):
        torch.manual_seed(0)
        codec = Bmshj(48, 48)
        codec.start = "transform"
        codec.aim(to_tensor(photo(256, 256)), lmbda)
        state = codec.network.state_dict()
        wrapped = {"epoch": 3, "state_dict": {f"module.{key}": value for key, value in state.items()}}
        paths.append(folder / f"{lmbda}.pth.tar")
        torch.save(state if lmbda > 0.01 else wrapped, paths[-1])
    return paths


def test_the_compressai_preset_equals_compressais_script(cli, images, checkpoints, tmp_path, capsys):
    model = f"mine={','.join(map(str, checkpoints))}"
    cli("evaluate", images, "--model", model, "--preset", "compressai", "--out", tmp_path, check=True)
    ours = json.loads((tmp_path / "curves/mine.json").read_text())["results"]
    eval_model(["checkpoint", str(images), "-a", "bmshj2018-hyperprior", "-p", str(checkpoints[1])])
    theirs = json.loads(capsys.readouterr().out)["results"]
    assert ours["bpp"][0] < ours["bpp"][1] == pytest.approx(theirs["bpp"][0])
    assert 20 < ours["psnr-rgb"][1] == pytest.approx(theirs["psnr-rgb"][0], abs=1e-3)
    assert ours["ms_ssim_rgb_db"][1] == pytest.approx(-10 * math.log10(1 - theirs["ms-ssim-rgb"][0]), abs=1e-3)


@pytest.mark.parametrize(
    ("architecture", "sizes"),
    [("bmshj2018-factorized", (8, 8)), ("mbt2018-mean", (8, 8)), ("mbt2018", (6, 6)), ("cheng2020-attn", (6,))],
)
def test_a_checkpoints_architecture_is_found(architecture, sizes, tmp_path, monkeypatch):
    for name in [name for name, kind in MODELS.items() if not kind.__module__.startswith("compressai.")]:
        monkeypatch.delitem(MODELS, name)  # other tests' plug-ins, which the same weights fit
    torch.save({"model_state_dict": MODELS[architecture](*sizes).state_dict()}, tmp_path / "a.pth")
    (coder,) = load_coders([str(tmp_path / "a.pth")], [])
    assert f"({architecture}," in coder.description
    assert coder.decode(coder.encode(photo(40, 30), 0), 0, 40, 30).shape == (30, 40, 3)


def test_a_wrong_checkpoint_is_refused_and_none_is_unpickled(cli, images, checkpoints, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    torch.save({"state_dict": Trap()}, tmp_path / "trap.pth")
    torch.save(torch.nn.Linear(1, 1).state_dict(), tmp_path / "other.pt")
    for model, words in (
        (tmp_path / "trap.pth", "more than tensors"),
        (tmp_path / "other.pt", "fit none"),
        (f"mbt2018:{checkpoints[0]}", "do not fit mbt2018"),
    ):
        assert cli("evaluate", images, "--model", f"a={model}", "--out", tmp_path / "out").refused(words)
    assert not (tmp_path / "sprung").exists()


def test_an_encoders_commands_give_the_points_of_the_same_encoder_built_in(cli, images, tmp_path):
    x265 = "qp={setting}:ipratio=1:keyint=1:info=0:vui-timing-info=0:pools=none:frame-threads=1:wpp=0"
    start = [ffmpeg.executable(), "-v", "error"]
    raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p10le"]
    encoder = ["-preset", "slow", "-tune", "psnr", "-x265-params", x265]
    own = anchor(
        tmp_path / "own.yaml",
        encode=[*start, *raw, "-s", "{width}x{height}", "-i", "{reference}", *encoder, "{coded}"],
        decode=[*start, "-i", "{coded}", *raw, "{decoded}"],
        settings=[39, 27],
        format="yuv420p10le",
        suffix=".hevc",
    )
    theirs, ours = load_coders([], [f"hevc420,{own}"])
    rgb = photo(96, 72)
    data = ours.encode(rgb, 27)
    assert data == theirs.encode(rgb, 27) and ours.name == "own"
    assert np.array_equal(ours.decode(data, 27, 96, 72), theirs.decode(data, 27, 96, 72))
    odd = ours.decode(ours.encode(rgb[:67, :91], 4), 4, 91, 67)
    assert np.abs(odd.astype(int) - rgb[:67, :91]).mean() < 2


@pytest.fixture
def decoded(images, tmp_path):
    """JPEG's files, pictures and sizes, as if from another lab."""
    sizes = ["Setting;Image;Bytes"]
    for name in NAMES:
        for quality in QUALITIES:
            data = encode(np.asarray(Image.open(images / f"{name}.png")), "JPEG", quality=quality)
            save(tmp_path / f"q{quality}/{name}.png", decode(data)).with_suffix(".bin").write_bytes(data)
            sizes.append(f"{quality},0;{name}.png;{len(data)}")
    (tmp_path / "sizes.csv").write_text("\r\n".join(sizes), encoding="utf-8-sig")
    return {"decoded": f"{tmp_path}/q{{setting}}/{{image}}.png", "settings": QUALITIES}


def test_decoded_pictures_give_the_points_of_their_encoder(cli, images, decoded, tmp_path):
    program = "import sys; from PIL import Image; Image.open(sys.argv[1]).save(sys.argv[2], quality=int(sys.argv[3]))"
    files = [
        anchor(tmp_path / "files.yaml", **decoded, coded=decoded["decoded"].replace(".png", ".bin")),
        anchor(tmp_path / "sheet.yaml", **decoded, sizes=str(tmp_path / "sizes.csv")),
        anchor(
            tmp_path / "program.yaml",
            encode=[sys.executable, "-c", program, "{reference}", "{coded}", "{setting}"],
            decode=["cp", "{coded}", "{decoded}"],
            settings=list(map(str, QUALITIES)),
            suffix=".jpg",
        ),
    ]
    command = ["evaluate", images, "--anchor", ",".join(map(str, files)), "--metric", "psnr", "--out", tmp_path / "out"]
    cli(*command, check=True)
    points = [list(row.values())[1:] for row in rows(tmp_path / "out/points.csv")]
    assert len(points) == 24 and points[:8] == points[8:16] == points[16:]
    assert "encoding_time" not in (tmp_path / "out/curves/files.json").read_text()

    save(tmp_path / "q30/a.png", photo(181, 171))
    assert cli(*command).refused("q30/a.png is 181×171")
    (tmp_path / "q30/a.png").unlink()
    assert cli(*command).refused("has no file", "q30/a.png")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"encode": "cp {reference} {coded}"}, "list of words"),
        ({"encode": ["cp", "{reference}", "{coded}"]}, "must hold {reference} and {coded} and {setting}"),
        ({"encode": ["nowhere", "{reference}{coded}{setting}"]}, "no program nowhere"),
        ({"encode": ["false", "{reference}{coded}{setting}"]}, "exit status 1"),
        ({"decode": ["true", "{coded}{decoded}"]}, "wrote nothing to {decoded}"),
        ({"decode": ["cp", "{coded}", "{decoded}"], "format": "yuv420p"}, "has 100 bytes, not 48576"),
        ({"settings": [1]}, "two or more"),
        ({"format": "gif"}, "format must be"),
        ({"speed": 3}, "unexpected argument 'speed'"),
        ({"decoded": "a"}, "either"),
    ],
)
def test_mistakes_in_an_anchor(cli, images, tmp_path, changes, words):
    program = script(tmp_path / "cut", 'head -c 100 "$1" > "$2"')
    settings = {"encode": [str(program), "{reference}", "{coded}", "{setting}"], "settings": [1, 2]}
    own = anchor(tmp_path / "own.yaml", **settings | {"decode": ["cp", "{coded}", "{decoded}"]} | changes)
    assert cli("evaluate", images, "--anchor", own, "--metric", "psnr", "--out", tmp_path / "out").refused(words)
    assert not list(tmp_path.glob("out/*"))


def test_a_published_curve_is_the_baseline_of_every_table(cli, images, page, tmp_path):
    theirs = {
        "bpp": [0.2, 0.5, 1, 2, 4],
        "psnr-rgb": [24, 28, 32, 36, 41],
        "ms-ssim-rgb": [0.8, 0.93, 0.97, 0.99, 0.997],
    }
    (file := tmp_path / "theirs.json").write_text(json.dumps({"name": "R&D", "results": theirs}))
    metrics, out = "psnr,ms_ssim_rgb_db,vmaf", tmp_path / "out"
    command = ["--anchor", "jpeg", "--curve", file, "--baseline", "theirs", "--metric", metrics, "--out", out]
    outcome = cli("evaluate", images, *command, check=True)
    ours = json.loads((out / "curves/jpeg.json").read_text())["results"]
    psnr, ms_ssim, vmaf = rows(out / "bd_rate.csv")
    for row, own, published in (
        (psnr, ours["psnr-rgb"], theirs["psnr-rgb"]),
        (ms_ssim, ours["ms_ssim_rgb_db"], -10 * np.log10(1 - np.array(theirs["ms-ssim-rgb"]))),
    ):
        expected = bjontegaard.bd_rate(theirs["bpp"], published, ours["bpp"], own, "pchip", False, min_overlap=0)
        assert float(row["bd_rate"]) == pytest.approx(expected, abs=1e-3)
        assert (row["baseline"], row["basis"], row["std"]) == ("R&D", "mean curves", "")
    assert not vmaf["bd_rate"] and "no scores in vmaf" in vmaf["remark"] and "not clipped" in vmaf["convention"]

    figure, latex = f"{float(psnr['bd_rate']):+.1f}", (out / "bd_rate.tex").read_text()
    assert r"of mean curves against R\&D" in latex and figure.replace("-", "$-$") in latex and "nan" not in latex
    page.goto((out / "report.html").as_uri())
    assert page.inner_text("#bd-rate td") == figure.replace("-", "−") and "mean curves against R&D" in page.inner_text(
        "h2"
    )
    for text in (latex, outcome.out, (out / "bd_rate.md").read_text(), page.inner_text("#conventions")):
        assert "vmaf in BT.601, limited range, 8 bits, not clipped at 100" in text
    printed = (out / "figures/psnr.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in printed and b"/Type3" not in printed  # which publishers refuse


def test_published_curves_are_set_against_each_other(cli, images, tmp_path):
    curves = [
        word for name in ("hm", "vtm") for word in ("--curve", f"{name}={reference_data(f'published-rd/{name}.json')}")
    ]
    command = ["--anchor", "jpeg", *curves, "--baseline", "hm", "--metric", "psnr", "--out", tmp_path]
    cli("evaluate", images, *command, check=True)
    assert float(rows(tmp_path / "bd_rate.csv")[1]["bd_rate"]) == pytest.approx(-18.90, abs=0.01)


def test_the_jpeg_ai_preset_codes_at_its_rates_and_averages_its_seven_metrics(cli, tmp_path):
    save(tmp_path / "images/a.png", photo(176, 168))
    command = ["--anchor", "jpeg2000,webp", "--preset", "jpeg-ai", "--out", tmp_path]
    outcome = cli("evaluate", tmp_path / "images", *command, check=True)
    points, (*each, mean) = rows(tmp_path / "points.csv"), rows(tmp_path / "bd_rate.csv")
    assert [float(point["bpp"]) for point in points[:5]] == pytest.approx([0.12, 0.25, 0.5, 0.75, 1], rel=0.1)
    assert "webp misses 0.12 bpp on 1" in outcome.err and "jpeg2000 misses" not in outcome.err
    assert len(each) == 7 and mean["metric"] == "mean"
    assert float(mean["bd_rate"]) == pytest.approx(np.mean([float(row["bd_rate"]) for row in each]), abs=1e-4)
    assert sum("BT.709, full range, 10 bits" in row["convention"] for row in each) == 6  # FSIM is of RGB
