"""Files of every format version, as a release wrote them, must open for ever. The fixtures are never regenerated."""

import json
import lzma
import shutil

import numpy as np
import pytest
import safetensors.torch
import yaml
from hydra.utils import instantiate
from PIL import Image
from support import CASES, FIXTURES, SHIPPED, column, photo, rows

from proxiqa import ProxiqaError, ProxyLoss, load_metric, load_model
from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.networks import BandProxy, StatsProxy
from proxiqa.sensitivity.weighers import load_weigher
from proxiqa.training.config.migration import current_config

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


@pytest.mark.parametrize(("name", "steps"), [("checkpoint-2-bands", 5), ("checkpoint-3", 5), ("checkpoint-3-soap", 7)])
def test_a_checkpoint_goes_on_as_it_did_in_the_release_that_wrote_it(cli, stored, tmp_path, name, steps):
    cli("train", f"resume={stored(f'{name}.ckpt')}", f"run_dir={tmp_path}/run", f"steps={steps}", check=True)
    for key, expected in EXPECTED[name].items():
        assert column(tmp_path / "run", key)[-len(expected) :] == pytest.approx(expected, rel=1e-3), key


def test_a_config_of_version_2_that_never_reached_a_checkpoint(cli, tmp_path):
    shutil.copy(FIXTURES / "config-2-paper.yaml", tmp_path / "config.yaml")
    cli("train", f"resume={tmp_path}", check=True)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert config["proxy"]["head_start"] and config["proxy"]["probes"] == 8 and config["logger"]["id"] == "rfc0940c10a"


@pytest.mark.parametrize(("use_yuv", "name"), [(True, "psnr_yuv"), (False, "psnr")])
def test_a_config_of_version_2_that_trained_for_psnr(use_yuv, name):
    metric = current_config({"metric": {"_target_": "proxiqa.metrics.psnr.Psnr", "use_yuv": use_yuv}})["metric"]
    assert instantiate(metric)(IMAGES, IMAGES * 0.9) == load_metric(name)(IMAGES, IMAGES * 0.9)


@pytest.mark.parametrize("name", ["loss-2-bands", "loss-2-stats", "loss-3"])
def test_the_state_of_a_loss(stored, name):
    proxy = BandProxy(width=1, probes=2) if "bands" in name else StatsProxy(filters=2, width=4, lr=3e-3, probes=2)
    state, loss = safetensors.torch.load_file(stored(f"{name}.safetensors")), ProxyLoss("ssim", proxy, lag=1)
    with pytest.raises(ProxiqaError, match="not for nlpd"):
        ProxyLoss("nlpd", proxy).load_state_dict(state)
    loss.load_state_dict(state)
    reference = to_tensor(np.stack([photo(64, 64, name) for name in ("astronaut.png", "coffee.png")]))
    for quality in (15, 40):
        loss.update(reference, jpeg(reference, quality))
    assert loss.score(reference, jpeg(reference, 20)).tolist() == pytest.approx(EXPECTED[name], abs=1e-4)


@pytest.mark.parametrize("network", ["deepqa", "diqam"])
def test_metric_version_1(stored, network):
    metric = load_metric(stored(f"metric-1-{network}.safetensors"))
    assert metric(IMAGES, IMAGES * 0.9).item() == pytest.approx(EXPECTED[network], rel=1e-4)


def test_sensitivity_version_1(stored):
    weights = load_weigher(stored("sensitivity-1.safetensors"))(IMAGES[None], None)
    assert weights.values.flatten().tolist() == pytest.approx(EXPECTED["sensitivity"], rel=1e-4)
