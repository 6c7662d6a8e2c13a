"""A shipped model's file is no larger than a lossless one."""

import io
import json
import shutil
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from support import FIXTURES, photo

from proxiqa import ProxiqaError, load_metric, load_model
from proxiqa.coding.container import parse
from proxiqa.coding.shipped import find_model
from proxiqa.evaluation.coders import Learned
from proxiqa.io import lossless

OVERHEAD = 31


def page(mode="RGB"):
    image = Image.new(mode, (160, 96), "white")
    draw = ImageDraw.Draw(image)
    draw.fontmode = "1"
    for line, colour in enumerate(["red", "black", "blue"] * 2):
        draw.text((2, 16 * line), "The same words on every line", fill=colour)
    return image


def grey_ramp():
    """JPEG XL's kind of picture, where the page is WebP's."""
    rows, columns = np.mgrid[:96, :160]
    return Image.fromarray((np.hypot(rows, columns) // 12 * 16).astype(np.uint8))


@pytest.fixture(scope="module")
def model():
    return load_model()


@pytest.mark.parametrize("image", [page(), page("L"), grey_ramp()])
def test_line_art_comes_back_exactly_and_as_small_as_lossless(model, image):
    data, webp = model.compress(image, 90), io.BytesIO()
    image.save(webp, "WEBP", lossless=True)
    jxl = imagecodecs.jpegxl_encode(np.asarray(image.convert("RGB")), lossless=True)
    assert len(data) <= 1.02 * min(webp.tell(), len(jxl)) + OVERHEAD
    for decoded in (model.decompress(data), Image.open(io.BytesIO(data))):
        assert decoded.mode == image.mode and decoded.tobytes() == image.tobytes()


def test_transparency_and_metadata_are_kept_but_not_what_is_hidden(model):
    pixels = np.array(page("RGBA"))
    pixels[:, :40, 3], pixels[:, 40:80, 3] = 0, 77
    image = Image.fromarray(pixels)
    image.info["xmp"] = b"<x/>"
    decoded = Image.open(io.BytesIO(model.compress(image, 90)))
    assert decoded.info["xmp"] == b"<x/>"
    assert np.array_equal(np.asarray(decoded)[:, 40:], pixels[:, 40:]) and not np.asarray(decoded)[:, :40].any()


def test_a_target_and_a_rate_take_the_stored_file(model):
    size = len(model.compress(page(), 100))
    assert len(model.compress(page(), target=(load_metric("psnr"), 70))) == size
    assert len(model.compress(page(), bpp=8 * (size + 1) / (160 * 96))) == size


def test_photos_own_models_and_curves_get_the_models_stream(model, tmp_path):
    own = load_model(shutil.copy(find_model("standard-perceptual"), tmp_path))
    curve = Learned("shipped", ["standard-perceptual"])
    files = [model.compress(photo(64, 64), 100), own.compress(page()), curve.encode(np.asarray(page()), 70)]
    assert [parse(data).version for data in files] == [1, 1, 1]


@given(st.integers(1, 20), st.integers(1, 20), st.booleans(), st.integers(0, 99))
def test_sections_join_up(height, width, alpha, seed):
    samples = np.random.default_rng(seed).integers(1, 256, (height, width, 3 + alpha), np.uint8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lossless, "_SIDE", 16)
        assert np.array_equal(lossless.unpack(lossless.Packer(samples).under(10**6), height, width, alpha), samples)


@pytest.mark.parametrize("name", ["webp", "jxl"])
def test_version_3(cli, model, tmp_path, name):
    path = FIXTURES / f"pxq-3-{name}.pxq"
    cli("decompress", path, tmp_path / "a.png", "--model", "lite-mse", check=True)
    assert np.array_equal(Image.open(tmp_path / "a.png"), Image.open(path.with_suffix(".png")))
    assert json.loads(cli("info", path, "--json").out)["stored"]
    file = parse(path.read_bytes())
    resized = (replace(file, header=replace(file.header, width=width)) for width in (159, 161))
    for damaged in (*resized, replace(file, colour=file.colour[:60]), replace(file, colour=b"?")):
        with pytest.raises(ProxiqaError, match="does not decode"):
            model.decode(damaged.pack())
