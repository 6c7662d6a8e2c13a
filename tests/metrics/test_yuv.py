"""Y4M files are scored on their own planes, as FFmpeg scores them."""

import json
import re

import pytest
from support import CASES, ffmpeg, photo, save

from proxiqa import Blend
from proxiqa.metrics.frames import read_pair
from proxiqa.metrics.selection import load_metrics, score_pixels

STILL, CODED = CASES / "video/still.y4m", CASES / "video/still-coded.y4m"


def y4m(source, path, pixel_format, filters="null"):
    ffmpeg("-i", source, "-vf", filters, "-pix_fmt", pixel_format, "-strict", "-1", path)
    return path


def ours(names, reference, distorted, **options):
    scores = score_pixels(load_metrics(names), *read_pair(reference, distorted, **options))
    return {name: score for name, (score,) in scores.items()}


def test_the_default_metrics_of_a_4_2_0_pair(cli):
    (row,) = json.loads(cli("score", STILL, CODED, "--json", check=True).out)
    assert (row["vmaf"], row["psnr_yuv"]) == pytest.approx((67.76, 31.67), abs=0.005)


@pytest.mark.parametrize(
    ("pixel_format", "levels"),
    [("yuv420p", "pc"), ("yuv422p10le", "tv"), ("yuv444p", "tv"), ("yuv420p10le", "pc"), ("gray", "pc")],
)
def test_every_layout_scores_as_in_ffmpeg(tmp_path, pixel_format, levels):
    odd = f"scale={218 if '10' in pixel_format else 217}:177:out_range={levels}"
    reference, distorted = (y4m(path, tmp_path / path.name, pixel_format, odd) for path in (STILL, CODED))
    models = r"version=vmaf_v0.6.1\:name=vmaf|version=vmaf_v1.0.16_3d0h\:name=vmaf_v1"
    graph = f"[0][1]libvmaf=model='{models}':feature=name=float_ssim|name=float_ms_ssim:log_fmt=json:log_path=log"
    graph += ";[0][1]psnr;[1]loop=1:1[r];[0]loop=1:1[d];[r][d]xpsnr=stats_file=xpsnr"
    said = ffmpeg("-i", distorted, "-i", reference, "-lavfi", graph, "-f", "null", "-", cwd=tmp_path)
    logged = json.loads((tmp_path / "log").read_text())["frames"][0]["metrics"]
    luma, average = map(float, re.search(r"PSNR y:(\S+).* average:(\S+)", said).groups())
    expected = {
        "vmaf": logged["vmaf"],
        "vmaf_v1": logged["vmaf_v1"],
        "psnr_yuv": average,
        "xpsnr": float(re.findall(r"XPSNR y: *(\S+)", (tmp_path / "xpsnr").read_text())[1]),
        "mse_luma": (1023 / 4 if "10" in pixel_format else 255) ** 2 / 10 ** (luma / 10),
    }
    if pixel_format != "gray":  # which FFmpeg squeezes into limited range for libvmaf
        expected |= {"ssim": logged["float_ssim"], "msssim": logged["float_ms_ssim"]}
    assert ours(list(expected), reference, distorted) == pytest.approx(expected, abs=5e-4)


def test_files_of_different_layouts_meet_in_the_finer_one(tmp_path):
    names = ["vmaf", "ssim", "nlpd", "mse_luma"]
    with pytest.warns(match=r"still\.y4m is converted to yuv444p10le"):
        found = ours(names, STILL, y4m(CODED, tmp_path / "deep.y4m", "yuv444p10le"))
    assert found == pytest.approx(ours(names, STILL, CODED), rel=1e-3)
    picture = save(tmp_path / "a.png", photo(64, 48))
    pair = [y4m(picture, tmp_path / f"{levels}.y4m", "yuv420p", f"scale=out_range={levels}") for levels in ("tv", "pc")]
    with pytest.warns(match=r"pc\.y4m is converted to yuv420p in limited range"):
        assert ours("psnr_yuv", *pair)["psnr_yuv"] > 50


def test_a_picture_meets_a_y4m_as_an_encoder_would_get_it(tmp_path):
    picture = save(tmp_path / "a.png", photo(64, 48))
    with pytest.warns(match=r"a\.png is converted to yuv420p"):
        scores = ours("psnr_yuv,psnr", picture, y4m(picture, tmp_path / "a.y4m", "yuv420p"))
    assert scores["psnr_yuv"] == float("inf") and 30 < scores["psnr"] < 50


@pytest.mark.parametrize("levels", ["tv", "pc"])
def test_nlpd_and_wpsnr_read_the_levels(tmp_path, levels):
    pictures = [save(tmp_path / name, photo(96, 96), quality=20) for name in ("a.png", "b.jpg")]
    pictures[1] = save(tmp_path / "b.png", read_pair(*pictures)[1].rgb[0])
    planes = [y4m(path, path.with_suffix(".y4m"), "yuv444p10le", f"scale=out_range={levels}") for path in pictures]
    found, expected = ours("nlpd,wpsnr", *planes), ours("nlpd,wpsnr", *pictures)
    assert found["nlpd"] == pytest.approx(expected["nlpd"], rel=0.02)
    assert levels == "pc" or found["wpsnr"] == pytest.approx(expected["wpsnr"] + 3.04, abs=0.1)


def test_a_blend_gives_each_part_its_own_input():
    parts = ours("vmaf,ssimulacra2", STILL, CODED)
    blended = score_pixels([Blend({"vmaf": 1, "ssimulacra2": 1})], *read_pair(STILL, CODED))
    assert blended == {"blend": [pytest.approx(sum(parts.values()) / 2)]}


def test_a_still_is_set_against_a_named_frame(cli, tmp_path):
    (tmp_path / "two.y4m").write_bytes(STILL.read_bytes() + CODED.read_bytes().partition(b"\n")[2])
    assert cli("score", STILL, tmp_path / "two.y4m", "--metric", "psnr_yuv").refused("lengths differ")
    assert ours("psnr_yuv", STILL, tmp_path / "two.y4m", page=2) == ours("psnr_yuv", STILL, CODED)
    (tmp_path / "cut.y4m").write_bytes(CODED.read_bytes()[:-9])
    assert cli("score", STILL, tmp_path / "cut.y4m", "--metric", "psnr_yuv").refused("cut.y4m")
