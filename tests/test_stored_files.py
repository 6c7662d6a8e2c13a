"""Files of every format version, as a release wrote them, must open for ever. The fixtures are never regenerated."""

import json
import lzma

import numpy as np
import pytest
from PIL import Image
from support import CASES, FIXTURES, SHIPPED, photo, rows

from proxiqa import load_metric, load_model
from proxiqa.io.images import to_tensor
from proxiqa.sensitivity.weighers import load_weigher

EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
IMAGES = to_tensor(photo(64, 128))


@pytest.fixture
def stored(tmp_path):
    def unpack(name):
        (tmp_path / name).write_bytes(lzma.decompress((FIXTURES / f"{name}.xz").read_bytes()))
        return str(tmp_path / name)

    return unpack


def assert_decodes_as_before(path, stem):
    assert (
        np.abs(np.asarray(Image.open(path)).astype(int) - np.asarray(Image.open(FIXTURES / f"{stem}.png"))).max() <= 1
    )


@pytest.mark.parametrize("codec", ["bls", "bmshj", "lite", "standard", "mbt2018-mean", "centred"])
def test_model_and_pxq_version_1(stored, tmp_path, monkeypatch, codec):
    monkeypatch.setenv("PROXIQA_PLUGINS", str(CASES / "training/own_models.py"))
    model = load_model(stored(f"model-1-{codec}.safetensors"))
    model.decompress((FIXTURES / f"pxq-1-{codec}.pxq").read_bytes()).save(tmp_path / "a.png")
    assert_decodes_as_before(tmp_path / "a.png", f"pxq-1-{codec}")


@pytest.mark.parametrize("name", SHIPPED)
def test_pxq_version_1_of_a_shipped_model(cli, tmp_path, name):
    cli("decompress", FIXTURES / f"pxq-1-{name}.pxq", tmp_path / "a.png", check=True)
    assert_decodes_as_before(tmp_path / "a.png", f"pxq-1-{name}")


def test_a_program_that_names_no_model_decodes_the_files_of_an_earlier_default(tmp_path):
    load_model().decompress((FIXTURES / "pxq-1-lite-vmaf.pxq").read_bytes()).save(tmp_path / "a.png")
    assert_decodes_as_before(tmp_path / "a.png", "pxq-1-lite-vmaf")


@pytest.mark.parametrize("version", [1, 2])
def test_checkpoint(cli, stored, tmp_path, version):
    cli("train", f"resume={stored(f'checkpoint-{version}.ckpt')}", f"run_dir={tmp_path}/run", "steps=3", check=True)
    (row,) = rows(tmp_path / "run/metrics.csv")
    assert row["step"] == "3" and row["train/true_mean"]  # of the batch that was waiting for its labels


@pytest.mark.parametrize("network", ["deepqa", "diqam"])
def test_metric_version_1(stored, network):
    metric = load_metric(stored(f"metric-1-{network}.safetensors"))
    assert metric(IMAGES, IMAGES * 0.9).item() == pytest.approx(EXPECTED[network], rel=1e-4)


def test_sensitivity_version_1(stored):
    weights = load_weigher(stored("sensitivity-1.safetensors"))(IMAGES[None], None)
    assert weights.values.flatten().tolist() == pytest.approx(EXPECTED["sensitivity"], rel=1e-4)
