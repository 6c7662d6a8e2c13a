import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from support import ROOT, of_kind, photo, rows, save, values, wandb_runs

from proxiqa import load_metric, load_model
from proxiqa.evaluation.anchors import load_anchor
from proxiqa.evaluation.points import Point, Trial
from proxiqa.evaluation.results import Results
from proxiqa.io.images import read_image, read_rgb, to_tensor

CODEC = r"_</script><img src onerror alert(1)> a|b $x_1$ 5% & \x"
IMAGE = "=1+1 <b>'é',\".png"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    save(folder / IMAGE, photo(120, 90))
    save(folder / "sub/cat.png", photo(177, 180, "chelsea.png"))
    return folder


@pytest.fixture(scope="module")
def command(images, trained):
    return [
        "evaluate",
        images,
        "--model",
        f"{CODEC}={trained('lite')}",
        "--anchor",
        "jpeg,webp",
        "--baseline",
        "jpeg",
        "--metric",
        "psnr,vmaf,msssim",
    ]


@pytest.fixture(scope="module")
def out(cli, command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    cli(*command, "--out", folder, check=True)
    return folder


def test_points_are_real_files_and_their_decoded_scores(out, images, trained):
    points = rows(out / "points.csv")
    assert list(points[0]) == ["codec", "setting", "image", "bytes", "bpp", "psnr", "vmaf", "msssim"]
    assert len(points) == 3 * 2 * 8
    point = next(
        point
        for point in points
        if point["codec"] == CODEC and point["image"] == "sub/cat.png" and point["setting"] == "100"
    )
    model = load_model(trained("lite"))
    data = model.compress(images / "sub/cat.png", 100)
    assert (int(point["bytes"]), float(point["bpp"])) == (len(data), pytest.approx(8 * len(data) / (177 * 180)))
    decoded = to_tensor(np.asarray(model.decompress(data)))
    assert float(point["vmaf"]) == pytest.approx(
        load_metric("vmaf").unclipped()(read_image(images / "sub/cat.png"), decoded).item()
    )


def test_the_table_is_the_mean_of_each_images_bd_rate(out):
    import bjontegaard

    def curve(codec, image):
        chosen = [
            point for point in rows(out / "points.csv") if point["codec"] == codec and point["image"].endswith(image)
        ]
        return [[float(point[key]) for point in chosen] for key in ("bpp", "psnr")]

    each = [
        bjontegaard.bd_rate(*curve("jpeg", image), *curve("webp", image), "pchip", min_overlap=0)
        for image in (IMAGE, "cat.png")
    ]
    table = {(row["codec"], row["metric"]): row for row in rows(out / "bd_rate.csv")}
    assert list(table["webp", "psnr"])[:7] == ["codec", "metric", "bd_rate", "std", "images", "left_out", "remark"]
    assert float(table["webp", "psnr"]["bd_rate"]) == pytest.approx(np.mean(each), abs=1e-3)
    assert [table["webp", "msssim"][key] for key in ("images", "left_out")] == ["1", "1"]
    assert "too few points" in table["webp", "msssim"]["remark"]


def test_names_stay_text_in_every_file(out):
    assert rows(out / "points.csv")[0]["image"] == "'" + IMAGE
    assert r"a\|b \$x_1\$" in (out / "bd_rate.md").read_text() and "<img" not in (out / "bd_rate.md").read_text()
    assert r"\$x\_1\$ 5\% \& \textbackslash{}x" in (out / "bd_rate.tex").read_text()
    assert CODEC in "".join(ElementTree.parse(out / "figures/psnr.svg").getroot().itertext())
    assert read_rgb(out / "figures/vmaf.png").std() > 0
    assert {json.loads(path.read_text())["name"] for path in out.glob("curves/*.json")} == {CODEC, "jpeg", "webp"}


def test_the_report_works_alone_offline_on_a_phone(out, page, tmp_path):
    page.goto(shutil.copy(out / "report.html", tmp_path / "alone.html").as_uri())
    assert page.locator("#bd-rate tbody th").all_inner_texts() == [CODEC, "webp"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.locator("#charts svg").first.locator("circle").count() == 24
    mean = page.locator("#charts polyline").first.get_attribute("points")
    page.select_option("#image", label=IMAGE)
    assert page.locator("#charts polyline").first.get_attribute("points") != mean
    page.locator("#legend input").first.uncheck()
    assert page.locator("#charts svg").first.locator("circle").count() == 16

    page.select_option("#crop", label="sub/cat.png")
    rates = [float(text.split()[-2]) for text in page.locator("#strip figcaption").all_inner_texts()[1:]]
    assert len(rates) == 3 and max(rates) < 1.15 * min(rates)
    page.locator("#slider").fill("20")
    assert "80%" in page.locator("#left-image").evaluate("image => image.style.clipPath")
    assert page.locator("#left-image").evaluate("image => image.naturalWidth") == 177


def test_the_reports_menus_agree_with_its_charts_after_back(out, page):
    page.goto((out / "report.html").as_uri())
    mean = page.locator("#charts polyline").first.get_attribute("points")
    page.select_option("#image", label=IMAGE)
    page.locator("#legend input").last.uncheck()
    page.goto("about:blank")
    page.go_back()
    shows_mean = page.locator("#charts polyline").first.get_attribute("points") == mean
    assert shows_mean == (page.input_value("#image") == "0")
    assert page.locator("#charts svg").first.locator("polyline").count() == page.locator("#legend :checked").count()
    assert page.is_visible("#left-caption") and page.inner_text("#left-caption") != page.inner_text("#right-caption")


def test_the_folder_holds_one_runs_files_and_the_users_own(cli, images, tmp_path):
    def run(anchor, metric):
        cli("evaluate", images, "--anchor", anchor, "--metric", metric, "--out", tmp_path, check=True)
        return sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("*/*"))

    run("webp", "vmaf")
    (tmp_path / "figures/mine.png").write_text("mine")
    assert run("jpeg", "psnr") == [
        "curves/jpeg.json",
        "figures/mine.png",
        "figures/psnr.pdf",
        "figures/psnr.png",
        "figures/psnr.svg",
    ]


def test_the_cache_repeats_nothing_and_follows_content(cli, command, out, images, tmp_path, monkeypatch):
    coded = []
    original = Trial._code
    monkeypatch.setattr(
        Trial, "_code", lambda trial, setting: coded.append(trial.source.name) or original(trial, setting)
    )
    moved = shutil.copytree(images, tmp_path / "moved")
    again = ["evaluate", moved, *command[2:], "--out", tmp_path / "out"]
    with monkeypatch.context() as patch:
        patch.setattr(Trial, "_score", None)
        cli(*again, check=True)
    assert (tmp_path / "out/points.csv").read_text() == (out / "points.csv").read_text()
    cli(*again, "--metric", "ssim", check=True)
    assert not coded
    save(moved / "sub/cat.png", photo(177, 180))
    cli(*again, "--metric", "psnr", check=True)
    assert set(coded) == {"sub/cat.png"}


def test_a_damaged_cache_is_recomputed(cli, images, tmp_path):
    command = [
        "evaluate",
        images,
        "--anchor",
        "jpeg",
        "--metric",
        "psnr",
        "--cache",
        tmp_path / "cache",
        "--out",
        tmp_path,
    ]
    cli(*command, check=True)
    points = (tmp_path / "points.csv").read_text()
    entries = list(tmp_path.glob("cache/*/*"))
    assert len(entries) >= 16
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-1])
    cli(*command, check=True)
    assert (tmp_path / "points.csv").read_text() == points


def test_a_sweep_an_overlay_a_bad_image_and_wandb(cli, images, out, trained, tmp_path):
    for number, codec in enumerate(("bls", "bmshj")):
        shutil.copytree(trained(codec), tmp_path / f"sweep/{number}")
    folder = shutil.copytree(images, tmp_path / "images")
    (folder / "bad.png").write_text("no")
    arguments = [
        "--model",
        f"swept={tmp_path}/sweep",
        "--anchor",
        "jpeg,webp",
        "--baseline",
        "jpeg",
        "--metric",
        "psnr",
    ]
    outcome = cli(
        "evaluate",
        folder,
        *arguments,
        "--curve",
        f"earlier={out}/curves/jpeg.json",
        "--wandb",
        "--out",
        tmp_path / "out",
    )
    assert outcome.status == 1 and "bad.png" in outcome.err
    assert len([row for row in rows(tmp_path / "out/points.csv") if row["codec"] == "swept"]) == 4
    assert "<th>jpeg</th><td>earlier</td><td>psnr</td><td>+0.0</td>" in (tmp_path / "out/report.html").read_text()
    logged = {
        key: value for each in of_kind(wandb_runs(tmp_path)[0], "history") for key, value in values(each.item).items()
    }
    assert logged["bd_rate/webp/psnr"] == pytest.approx(float(rows(tmp_path / "out/bd_rate.csv")[-1]["bd_rate"]))


@pytest.mark.parametrize(("neg_gain", "warned"), [(0, True), (8, False)])
def test_a_vmaf_gain_is_questioned_unless_neg_shares_it(neg_gain, warned):
    points = [
        Point(
            codec,
            0,
            "a",
            1,
            2.0**step,
            0,
            0,
            {"vmaf": 40 + 10 * step + 10 * better, "vmaf_neg": 40 + 10 * step + neg_gain * better},
        )
        for better, codec in enumerate(("jpeg", "webp"))
        for step in range(4)
    ]
    results = Results(
        [load_anchor("jpeg"), load_anchor("webp")],
        [load_metric("vmaf"), load_metric("vmaf_neg")],
        points,
        "jpeg",
        "pchip",
    )
    assert any("not borne out" in warning for warning in results.warnings()) == warned


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "no codec"),
        ("--anchor gif", "unknown anchor"),
        ("--anchor jpeg,jpeg", "two codecs"),
        ("--anchor jpeg --baseline avif", "baseline"),
        ("--anchor jpeg --metric nice", "unknown metric"),
        ("--model a=nowhere", "no model"),
        (f"--anchor jpeg --curve {ROOT}/LICENSE", "not a curve"),
    ],
)
def test_mistakes(cli, images, tmp_path, arguments, words):
    assert cli("evaluate", images, *arguments.split(), "--out", tmp_path / "out").refused(words)
    assert not (tmp_path / "out").exists()


def test_a_model_is_set_against_the_best_anchor_of_each_metric(cli, command, out, page, tmp_path):
    cli(*command, "--baseline", "webp", "--out", tmp_path, check=True)
    against = {
        anchor: {row["metric"]: float(row["bd_rate"]) for row in rows(folder / "bd_rate.csv") if CODEC in row["codec"]}
        for anchor, folder in (("jpeg", out), ("webp", tmp_path))
    }
    page.goto((out / "report.html").as_uri())
    best = rows(out / "bd_rate_best_anchor.csv")
    assert len(best) == 3
    for row in best:
        expected = max((rates[row["metric"]], anchor) for anchor, rates in against.items())
        assert (float(row["bd_rate"]), row["anchor"]) == expected
        assert f"({row['anchor']})" in (out / "bd_rate.md").read_text() and row["anchor"] in page.inner_text(
            "#best-anchor"
        )
