import json
import shutil

import numpy as np
import pytest
from PIL import Image
from support import CASES, photo, reference_data, save

from proxiqa import load_model
from proxiqa.coding.shipped import RUN_MODEL, RUN_MODELS, find_model
from proxiqa.io.images import find_images, read_picture


def test_a_folder_round_trips_past_a_bad_file(cli, trained, tmp_path):
    source, coded, decoded = (tmp_path / name for name in ("in", "coded", "out"))
    save(source / "sub/Été 1.v2.JPG", photo(33, 20))
    save(source / "twin.png", photo(5, 5))
    save(source / "twin.bmp", photo(6, 6))
    (source / "bad.png").write_bytes(b"")
    outcome = cli("compress", source, coded, "--model", trained("bls"))
    assert outcome.status == 1 and "bad.png" in outcome.err and "1 of 4" in outcome.err
    cli("decompress", coded, decoded, "--model", trained("bls"), check=True)
    sizes = {path.relative_to(decoded).as_posix(): read_picture(path).rgb.shape[1] for path in find_images(decoded)}
    assert sizes == {"sub/Été 1.v2.png": 33, "twin.png.png": 5, "twin.bmp.png": 6}


def test_every_public_format_is_coded_with_its_transparency(cli, trained, tmp_path):
    source = reference_data("formats/png")
    assert "more than 8 bits" in cli("compress", source, tmp_path / "coded", "--model", trained("lite"), check=True).err
    cli("decompress", tmp_path / "coded", tmp_path / "out", "--model", trained("lite"), check=True)
    for path in find_images(source):
        assert np.array_equal(read_picture(path, quiet=True).alpha, read_picture(tmp_path / "out" / path.name).alpha)


def test_nothing_is_overwritten_or_left_half_done(cli, trained, tmp_path):
    image, coded, model = save(tmp_path / "a.png", photo(30, 20)), tmp_path / "a.pxq", ["--model", trained("bls")]
    original = image.read_bytes()
    cli("compress", image, coded, *model, check=True)
    assert cli("compress", image, coded, *model).refused("--force")
    cli("compress", image, coded, *model, "--force", check=True)
    assert cli("compress", image, image, *model, "--force").refused("never replaced")
    assert cli("compress", image, tmp_path / "b.pxq", *model, "--quality", 3).refused("one rate")
    assert cli("decompress", coded, tmp_path / "b.jpg", *model).refused("lossless")
    assert cli("decompress", coded, tmp_path / "b.png").refused(load_model(trained("bls")).fingerprint, "--model")
    assert cli("decompress", image, tmp_path / "b.png", *model).refused("not a .pxq")
    assert cli("decompress", coded, image / "b.png", *model).refused("a.png")
    assert image.read_bytes() == original and sorted(tmp_path.iterdir()) == [image, coded]


def test_info(cli, trained, tmp_path):
    cli(
        "compress",
        save(tmp_path / "a.png", photo(30, 20)),
        tmp_path / "a.pxq",
        "--model",
        trained("lite"),
        "--quality",
        12.5,
        check=True,
    )
    file, model = (
        json.loads(cli("info", path, "--json", check=True).out) for path in (tmp_path / "a.pxq", trained("lite"))
    )
    assert (file["width"], file["height"], file["quality"]) == (30, 20, 12.5)
    assert file["bpp"] == pytest.approx(8 * (tmp_path / "a.pxq").stat().st_size / 600, abs=1e-4)
    assert (model["fingerprint"], model["architecture"], model["steps"]) == (file["fingerprint"], "lite", 30)
    assert "variable" in cli("info", trained("lite"), check=True).out


def test_compress_refuses_what_it_cannot_keep(cli, tmp_path):
    pages, deep, out = CASES / "images/three-pages.tif", CASES / "images/ten-bits-in-sixteen.png", tmp_path / "a.pxq"
    assert cli("compress", pages, out).refused("several pages", "--page")
    assert cli("compress", deep, out).refused("--bit-depth 10")
    for name in ("a.webp", "a.PNG", "a.dng", "a.pdf"):
        assert cli("compress", deep, tmp_path / name, "--bit-depth", 10).refused("a.pxq")
    assert not list(tmp_path.iterdir())
    cli("compress", pages, f"{tmp_path}/new/", "--page", 2, check=True)
    assert (tmp_path / "new/three-pages.pxq").read_bytes() == load_model().compress(read_picture(pages, page=2).rgb)
    cli("compress", deep, out, "--bit-depth", 10, check=True)
    assert np.asarray(Image.open(out)).max() > 240


def test_no_picture_of_a_folder_is_dropped_in_silence(cli, tmp_path):
    for name, format in (("a.png", "PNG"), ("b.jpg_large", "JPEG"), ("download", "WEBP"), ("c.tga", "TGA")):
        save(tmp_path / "in" / name, photo(16, 16), format=format)
    (tmp_path / "in/a.xmp").write_text("Python notes")
    outcome = cli("compress", tmp_path / "in", tmp_path / "out", "--model", "lite-mse")
    assert outcome.status == 1 and "c.tga is not an image in a known format" in outcome.err and "a.xmp" in outcome.err
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.pxq", "b.pxq", "download.pxq"]


def test_a_larger_output_is_said(cli, tmp_path):
    for name, larger in (("a.webp", True), ("b.bmp", False)):
        source = save(tmp_path / name, photo(64, 64), quality=0)
        assert ("larger than the input" in cli("compress", source, tmp_path, check=True).err) == larger


def test_a_run_decodes_the_files_of_its_earlier_models(cli, tmp_path):
    earlier, run = load_model("lite-mse"), tmp_path / "run"
    (run / RUN_MODELS).mkdir(parents=True)
    shutil.copy(find_model("lite-vmaf"), run / RUN_MODEL)
    (tmp_path / "a.pxq").write_bytes(data := earlier.compress(photo(16, 16)))
    assert cli("decompress", tmp_path / "a.pxq", tmp_path / "a.png", "--model", run).refused(earlier.fingerprint)
    shutil.copy(find_model("lite-mse"), run / RUN_MODELS / f"{earlier.fingerprint}.safetensors")
    cli("decompress", tmp_path / "a.pxq", tmp_path / "a.png", "--model", run, check=True)
    assert np.array_equal(Image.open(tmp_path / "a.png"), earlier.decompress(data))
    assert load_model(run).decompress(data) == earlier.decompress(data)
    assert cli("compress", tmp_path / "a.png", run / RUN_MODEL, "--model", run, "--force").refused("is an input")
