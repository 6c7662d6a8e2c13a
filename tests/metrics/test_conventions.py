"""The colour convention and the clipping, against FFmpeg's own command line."""

import json
import subprocess

import numpy as np
import pytest
import torch
from PIL import Image, ImageFilter
from support import CASES, photo, save

from proxiqa import ProxiqaError, ProxyLoss, load_metric, read_image
from proxiqa.io import ffmpeg
from proxiqa.io.images import decode, encode, to_tensor
from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.colour import Planes

CONVENTIONS = [("bt601", "limited", 8), ("bt601", "limited", 10), ("bt709", "full", 10), ("bt2020", "full", 8)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rgb = tmp_path_factory.mktemp("pair"), photo(224, 176)
    return save(folder / "a.png", rgb), save(folder / "b.png", decode(encode(rgb, "JPEG", quality=20)))


def libvmaf(files, conversion, options):
    graph = f"[1]{conversion}[b];[0]{conversion}[a];[b][a]libvmaf={options}:log_fmt=json:log_path=/dev/stdout"
    command = [ffmpeg.executable(), "-i", files[0], "-i", files[1], "-lavfi", graph, "-f", "null", "-"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["frames"][0]["metrics"]


@pytest.mark.parametrize(("matrix", "range", "depth"), CONVENTIONS)
def test_score_equals_ffmpeg_in_the_chosen_convention_and_names_it(matrix, range, depth, files, cli):
    conversion = f"scale=out_color_matrix={matrix}:out_range={range},format=yuv444p{'10le' if depth > 8 else ''}"
    truth = libvmaf(files, conversion, "feature=name=psnr|name=float_ms_ssim")
    names = {"vmaf": "vmaf", "dlm": "integer_adm2", "msssim": "float_ms_ssim"}
    names |= {name: name for name in ("psnr_y", "psnr_cb", "psnr_cr")}
    chosen = ["--matrix", matrix, "--range", range, "--depth", depth]
    outcome = cli("score", *files, "--metric", ",".join([*names, "psnr"]), *chosen, "--json", check=True)
    (found,) = json.loads(outcome.out)
    decibels = 0.1 if (range, depth) == ("full", 8) else 0.005  # there FFmpeg breaks the many ties otherwise
    for name, key in names.items():
        assert found[name] == pytest.approx(truth[key], abs=decibels if "psnr" in name else 5e-4), name
    assert f"psnr_cr in BT.{matrix[2:]}, {range} range, {depth} bits; psnr in RGB, 8 bits" in outcome.err


@pytest.mark.parametrize(
    ("convention", "expected"),
    [  # white, red and blue in the colour bars of BT.709 and BT.601, and in JFIF
        (Convention("bt709", "limited", 10), [[940, 512, 512], [250, 409, 960], [127, 960, 471]]),
        (Convention(), [[235, 128, 128], [81, 90, 240], [41, 240, 110]]),
        (Convention(range="full"), [[255, 128, 128], [76, 85, 255], [29, 255, 107]]),
    ],
)
def test_the_planes_have_the_standards_code_values(convention, expected):
    planes = Planes.of_rgb(torch.tensor([[1.0, 1, 1], [1, 0, 0], [0, 0, 1]])[..., None, None], convention)
    found = torch.cat([planes.plane(index) for index in range(3)], dim=1) * 2 ** (convention.depth - 8)
    assert found.flatten(1).round(decimals=2).tolist() == expected


def test_vmaf_v1_runs_at_ten_bits_alone_and_in_kept_batches(files):
    truth = libvmaf(files, "format=yuv444p10le", "model=version=vmaf_v1.0.16_3d0h")["vmaf"]
    metric, pair = load_metric("vmaf_v1"), [read_image(file).repeat(2, 1, 1, 1) for file in files]
    for _ in range(3):
        assert metric(*pair).tolist() == pytest.approx([truth] * 2, abs=1e-4)
    assert abs(metric.in_colour(depth=8)(*pair)[0] - truth) > 0.01


def test_only_score_stops_at_100(files, cli, tmp_path):
    sharp = np.asarray(Image.open(files[0]).filter(ImageFilter.UnsharpMask(8, 20, 0)))
    pair = files[0], save(tmp_path / "sharp.png", sharp)
    truth = libvmaf(pair, "format=yuv444p", r"model=version=vmaf_v0.6.1\\:disable_clip=true")["vmaf"]
    images = read_image(files[0]), to_tensor(sharp)
    assert truth > 105 and load_metric("vmaf")(*images).item() == 100
    assert json.loads(cli("score", *pair, "--metric", "vmaf", "--json", check=True).out)[0]["vmaf"] == 100
    (loss := ProxyLoss("vmaf")).update(*images)
    assert loss.last_scores["true_mean"].item() == pytest.approx(truth, abs=1e-3)
    assert load_metric("vmaf").for_crops(176).differentiable_score(*images).item() == pytest.approx(truth, abs=0.5)
    neg = load_metric("vmaf_neg")(*images).item()
    blend = load_metric("vmaf_blend")
    assert [each(*images).item() for each in (blend, blend.unclipped())] == pytest.approx(
        [(100 + neg) / 2, (truth + neg) / 2], abs=1e-3
    )


def test_a_file_chooses_the_convention_and_crops_keep_it(tmp_path):
    (tmp_path / "own.yaml").write_text("_target_: proxiqa.Blend\nweights: {msssim: 1, ssim: 1}\ncolour: {depth: 10}")
    assert load_metric(tmp_path / "own.yaml").for_crops(64).conditions.count("10 bits") == 2
    with pytest.raises(ProxiqaError, match="matrix must be bt601 or"):
        load_metric("vmaf").in_colour(matrix="709")


def test_y4m_is_not_converted_in_silence(cli):
    assert cli("score", CASES / "video/still.y4m", CASES / "video/still-coded.y4m", "--depth", 10).refused("own planes")
