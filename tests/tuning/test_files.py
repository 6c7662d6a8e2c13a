"""Tuned files as their users see them."""

import base64
import io

import numpy as np
import pytest
import torch
from PIL import Image
from PIL.ExifTags import Base
from support import CASES, ffmpeg, photo, rows, save

import proxiqa
from proxiqa import ProxiqaError, ProxiqaWarning, Tuner
from proxiqa.io.images import as_picture, decode, encode, read_picture, to_tensor
from proxiqa.metrics.psnr import Psnr

pytestmark = pytest.mark.filterwarnings("ignore:.*more than 8 bits")
SUFFIXES = ["jpg", "avif", "heic"]
_DRAW = """async source => {
    const image = new Image();
    image.src = source;
    await image.decode();
    const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
    context.drawImage(image, 0, 0);
    return [image.height, image.width, Array.from(context.getImageData(0, 0, image.width, image.height).data)];
}"""


def face(width, height):
    return photo()[50 : 50 + height, 100 : 100 + width].copy()


def score(metric, rgb, file):
    return proxiqa.load_metric(metric)(to_tensor(rgb), to_tensor(decode(file))).item()


def libjpeg_over(rgb, size):
    """libjpeg's smallest file of at least that size."""
    return next(file for q in range(1, 101) if len(file := encode(rgb, "JPEG", quality=q, optimize=True)) >= size)


def in_chromium(page, path):
    height, width, values = page.evaluate(_DRAW, f"data:image/x;base64,{base64.b64encode(path.read_bytes()).decode()}")
    return np.array(values).reshape(height, width, 4)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("size", "mode"), [((96, 72), "RGB"), ((35, 21), "RGB"), ((35, 21), "L")])
def test_every_viewer_shows_the_same(cli, page, tmp_path, suffix, size, mode):
    original = Image.fromarray(photo(*size)).convert(mode)
    original.save(source := tmp_path / "a.png")
    cli("compress", source, out := tmp_path / f"a.{suffix}", "--effort=1", "--quality=85", check=True)
    ffmpeg("-i", out, "-pix_fmt", "rgb24", "-sws_flags", "accurate_rnd+full_chroma_int", tmp_path / "b.png")
    by_pillow = read_picture(out).rgb.astype(int)
    others = [
        np.array(Image.open(tmp_path / "b.png")),
        *([] if suffix == "heic" else [in_chromium(page, out)[..., :3]]),
    ]
    assert np.abs(by_pillow - original.convert("RGB")).mean() < 3
    assert all(np.abs(by_pillow - other).mean() < 1 for other in others)
    assert mode == "RGB" or np.ptp(by_pillow, axis=2).max() == 0


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_profile_and_the_metadata_stay_unless_stripped(cli, tmp_path, suffix):
    profile, exif = read_picture(CASES / "images/p3-red-a.png").profile, Image.Exif()
    exif.update({Base.Artist: "Ada", Base.Orientation: 6})
    source = save(tmp_path / "a.webp", photo(80, 64), lossless=True, icc_profile=profile, exif=exif, xmp=b"<x>y</x>")
    original = read_picture(source)
    for name, options in (("kept", []), ("bare", ["--strip"])):
        cli("compress", source, tmp_path / f"{name}.{suffix}", "--effort=0", "--quality=90", *options, check=True)
    kept, bare = (read_picture(tmp_path / f"{name}.{suffix}") for name in ("kept", "bare"))
    assert kept.profile == bare.profile == profile and np.abs(kept.samples - original.samples.astype(int)).mean() < 3
    assert b"Ada" in kept.metadata.exif and kept.metadata.xmp == b"<x>y</x>" and bare.metadata.exif == b""


def test_transparency_is_kept_whole_or_refused(cli, page, tmp_path):
    alpha = np.arange(67 * 70).reshape(67, 70).astype(np.uint8)
    source = save(tmp_path / "a.png", np.dstack([photo(70, 67), alpha]))
    for suffix in ("avif", "heic"):
        cli("compress", source, out := tmp_path / f"a.{suffix}", "--effort=1", check=True)
        assert np.array_equal(read_picture(out).alpha, alpha)
    # Against libavif's own file, since some builds of Chromium stretch any AVIF's alpha.
    Image.open(source).save(tmp_path / "libavif.avif", quality=100)
    ours, theirs = (in_chromium(page, tmp_path / name)[..., 3] for name in ("a.avif", "libavif.avif"))
    assert np.abs(ours - theirs).max() <= 2  # it stretches 8 and 10 bits a little differently
    assert cli("compress", source, tmp_path / "a.jpg").refused("transparency") and not (tmp_path / "a.jpg").exists()


@pytest.mark.parametrize(("metric", "least"), [("ssimulacra2", 1.15), ("vmaf_neg", 1.15), ("msssim", 1.1)])
def test_a_tuned_jpeg_beats_a_larger_one_of_libjpeg(metric, least):
    rgb = photo(176, 176)
    file = Tuner("jpeg", metric, effort=1).compress(rgb, 50)
    assert 0.99 < len(file) / len(encode(rgb, "JPEG", quality=50, optimize=True)) <= 1
    assert score(metric, rgb, file) > score(metric, rgb, libjpeg_over(rgb, least * len(file)))
    assert score("psnr", rgb, file) > score("psnr", rgb, libjpeg_over(rgb, len(file)))


def test_a_metric_without_a_gradient_is_tuned_for_by_a_proxy():
    def blue_error(reference, distorted):
        return float(np.mean((reference[..., 2] - distorted[..., 2].astype(float)) ** 2))

    rgb, metric = face(96, 96), proxiqa.CallableMetric(blue_error, "arrays", name="blue", higher_is_better=False)
    file = Tuner("jpeg", metric, effort=1).compress(rgb, 70)
    assert score(metric, rgb, file) < 0.9 * score(metric, rgb, libjpeg_over(rgb, len(file)))


@pytest.mark.parametrize("format", ["jpeg", "avif"])
def test_a_gradient_that_misleads_costs_nothing(format):
    class Misleading(proxiqa.Metric):
        differentiable, score = True, Psnr().score

        def differentiable_score(self, reference, distorted):
            return -(distorted - reference)[:, 2, :16].square().mean()

    rgb = face(96, 96)
    tuned = Tuner(format, Misleading("psnr"), effort=1).compress(rgb, 60)
    plain = Tuner(format, "psnr", effort=0).compress(rgb, bpp=8 * (len(tuned) + 0.5) / 96**2)
    assert score("psnr", rgb, tuned) >= score("psnr", rgb, plain)


@pytest.mark.parametrize(("format", "least"), [("jpeg", 0.99), ("avif", 0.93), ("heic", 0.93)])
def test_a_rate_and_a_score_are_met(format, least):
    rgb, tuner, metric = face(128, 96), Tuner(format, effort=1), proxiqa.load_metric("psnr")
    assert least < 8 * len(tuner.compress(rgb, bpp=1.5)) / (128 * 96) / 1.5 <= 1
    assert 34 <= score(metric, rgb, tuner.compress(rgb, target=(metric, 34))) < 34.5


def test_what_cannot_be_reached_is_said():
    rgb, tuner = photo(32, 32), Tuner("jpeg", "psnr", effort=1)
    with pytest.raises(ProxiqaError, match="the smallest JPEG file takes"):
        tuner.compress(rgb, bpp=0.1)
    with pytest.raises(ProxiqaError, match="psnr=90 cannot be reached"):
        tuner.compress(rgb, target=(Psnr(), 90))
    with pytest.warns(ProxiqaWarning, match="takes only"):
        tuner.compress(rgb, bpp=60)
    with pytest.raises(ProxiqaError, match="65500 pixels a side"):
        tuner.compress(np.zeros((1, 70_000, 3), np.uint8))


@pytest.mark.parametrize("format", ["jpeg", "avif", "heic"])
def test_a_flat_picture_and_a_single_pixel_come_back(format):
    for size, metric in (((72, 72), "ssimulacra2"), ((1, 1), "psnr")):
        rgb = np.full((*size, 3), (200, 30, 90), np.uint8)
        assert np.abs(decode(Tuner(format, metric, effort=1).compress(rgb, 90)) - rgb.astype(int)).max() <= 3


def test_block_weights_raise_their_psnr_even_in_inference_mode():
    rgb = face(128, 128)
    with torch.inference_mode():
        file = Tuner("jpeg", sensitivity="xpsnr", effort=1).compress(rgb)
    assert score("xpsnr", rgb, file) > score("xpsnr", rgb, libjpeg_over(rgb, 1.1 * len(file)))


def test_a_folder_takes_a_format_and_options_must_agree(cli, tmp_path):
    source = save(tmp_path / "in/sub/a.png", photo(32, 32))
    cli("compress", tmp_path / "in", tmp_path / "out", "--format=jpg", "--effort=1", check=True)
    assert Image.open(io.BytesIO((tmp_path / "out/sub/a.jpg").read_bytes())).format == "JPEG"
    assert as_picture(tmp_path / "out/sub/a.jpg").rgb.shape == (32, 32, 3)
    assert cli("compress", source, tmp_path / "a.jpg", "--format=avif").refused("a.avif")
    assert cli("compress", source, tmp_path / "a.webp").refused(".pxq, .jpg, .avif and .heic")
    assert cli("compress", source, tmp_path / "a.pxq", "--metric=psnr").refused("--format")
    assert cli("compress", source, tmp_path / "a.jpg", "--model=lite-mse").refused("--metric")
    assert cli("compress", source, tmp_path / "a.jpg", "--metric=msssim").refused("too small")
    assert cli("compress", source, tmp_path / "a.jpg", "--quality=101").refused("0 to 100")


def test_evaluate_takes_a_tuned_encoder(cli, tmp_path):
    save(tmp_path / "in/a.png", face(128, 128))
    common = [
        "evaluate",
        tmp_path / "in",
        "--anchor=jpeg",
        "--baseline=jpeg",
        "--metric=psnr",
        "--out",
        tmp_path / "out",
    ]
    cli(*common, "--tuned=jpeg,metric=psnr,effort=1", "--tuned=plain=jpeg,effort=0,qualities=15/28/50/72", check=True)
    rates = {row["codec"]: float(row["bd_rate"]) for row in rows(tmp_path / "out/bd_rate.csv")}
    assert rates["jpeg-psnr-1"] < -10 and abs(rates["plain"]) < 0.5
    assert cli(*common, "--tuned=jpeg,speed=3").refused("write it as")
