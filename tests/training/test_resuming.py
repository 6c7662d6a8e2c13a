import json
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from support import QUICK, ROOT, SCORES, TINY_CODECS, checkpoint, column, photo, python, save

from proxiqa import load_model
from proxiqa.coding.model_file import read_info
from proxiqa.training.run_folder import RunFolder


def same_weights(*folders):
    first, second = (checkpoint(folder)["state_dict"] for folder in folders)
    return all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize(
    ("codec", "lag", "doom", "kept"),
    [
        ("bmshj", 0, {"DOOM": "3"}, None),
        ("lite", 2, {"DOOM": "14"}, 6),
        ("lite", 1, {"DOOM": "8", "DOOM_SIGNAL": str(signal.SIGTERM.value)}, 5),
    ],
)
def test_a_killed_run_resumes_to_the_same_weights(train, cli, tmp_path, codec, lag, doom, kept):
    settings = [
        "metric=vmaf" if doom.get("DOOM_SIGNAL") else "metric=psnr",
        "proxy=published",
        "proxy._target_=plugins.Doomed",
        "+proxy.crop=64",
        "+proxy.probes=1",
    ]
    settings += ["steps=10", "checkpoint_every=3", "val_every=4", f"lag={lag}"]
    train(*settings, codec=codec, name="unbroken")
    broken = tmp_path / "broken"
    arguments = [ROOT / "train.py", *TINY_CODECS[codec], *QUICK, *settings, f"run_dir={broken}"]
    assert python(*arguments, env=doom, cwd=ROOT / "tests", check=False).returncode == (
        1 if "DOOM_SIGNAL" in doom else -9
    )
    assert kept is None or checkpoint(broken)["global_step"] == kept
    cli("train", f"resume={broken}", check=True)
    assert same_weights(broken, tmp_path / "unbroken")
    assert all(column(broken, name) == column(tmp_path / "unbroken", name) for name in ("step", "val/bpp", *SCORES))

    fingerprint = load_model(broken).fingerprint
    (broken / "model.safetensors").unlink()
    cli("train", f"resume={broken}/checkpoints/last.ckpt", check=True)
    assert load_model(broken).fingerprint == fingerprint


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [[], ["trainer=ddp", "trainer.devices=2"]])
def test_a_terminated_sweep_starts_no_further_job(tmp_path, ranks):
    words = ["seed=1,2", "metric=psnr", "proxy=published", "proxy._target_=plugins.Doomed", "+proxy.crop=64"]
    words = [ROOT / "train.py", "-m", *TINY_CODECS["lite"], *QUICK, *ranks, *words, "steps=10", f"run_dir={tmp_path}"]
    ended = python(*words, env={"DOOM": "4", "DOOM_SIGNAL": str(signal.SIGTERM.value)}, cwd=ROOT / "tests", check=False)
    assert ended.returncode == 1 and "terminated at step" in ended.stderr and "Traceback" not in ended.stderr
    assert checkpoint(tmp_path / "0")["global_step"] and not (tmp_path / "1/config.yaml").exists()


def test_a_run_is_extended_but_never_overwritten_or_relabelled(cli, train, trained, tmp_path):
    run = shutil.copytree(trained("bls"), tmp_path / "run")
    assert train("steps=1", check=False).refused("already holds a run")
    assert cli("train", f"resume={run}", "metric=vmaf").refused("metric differs")
    assert cli("train", f"resume={run}", "lmbda=0.5").refused("another lmbda")
    cli("train", f"run_dir={run}", "resume=auto", "steps=33", "lmbda=5", check=True)
    assert column(run, "step") == list(range(1, 34))
    record = json.loads(cli("info", run, "--json", check=True).out)["config"]
    assert (record["lmbda"], record["earlier"]) == (5, {"until step 30": {"lmbda": 0.05}})


def test_a_sweep_that_grows_trains_only_its_new_jobs(train, tmp_path):
    def sweep(values):
        train("-m", "metric=mse", "steps=2", f"lmbda={values}", "resume=auto", "data.val_images=0")
        infos = map(read_info, (tmp_path / "run").glob("*/model.safetensors"))
        return sorted((info.config["lmbda"], info.fingerprint) for info in infos)

    first, second = sweep("0.003,0.01"), sweep("0.001,0.003,0.01")
    assert second[1:] == first and second[0][0] == 0.001 and len({fingerprint for _, fingerprint in second}) == 3
    assert sweep("0.01,0.001") == second


def test_a_run_that_diverges_is_no_success(train, tmp_path):
    assert train("metric=mse", "steps=40", "optimizer.lr=0.3", "codec=lite", codec=None, check=False).refused(
        "diverged", "optimizer.lr"
    )
    assert not (tmp_path / "run/model.safetensors").exists() and not (tmp_path / "run/checkpoints").exists()


@pytest.mark.parametrize(("wrecked", "kept"), [(9, 8), (8, 4)])
def test_the_last_good_checkpoint_survives_a_divergence(train, cli, tmp_path, wrecked, kept):
    wrecker = ["callbacks.w._target_=plugins.Wrecker", f"callbacks.w.step={wrecked}"]
    outcome = train("metric=mse", "steps=20", "checkpoint_every=4", *wrecker, check=False)
    assert outcome.refused("diverged", f"kept from step {kept}") and checkpoint(tmp_path / "run")["global_step"] == kept
    cli("train", f"resume={tmp_path}/run", "callbacks.w.step=0", check=True)
    assert column(tmp_path / "run", "step") == list(range(1, 21))


def test_files_of_every_model_that_a_run_has_published_still_decode(cli, trained, tmp_path):
    run, original = shutil.copytree(trained("bls"), tmp_path / "run"), save(tmp_path / "a.png", photo(64, 64))
    for steps in (31, 32):
        cli("compress", original, tmp_path / f"{steps}.pxq", "--model", run, check=True)
        cli("decompress", tmp_path / f"{steps}.pxq", tmp_path / f"{steps}.png", "--model", run, check=True)
        cli("train", f"resume={run}", f"steps={steps}", check=True)
    assert len(list(run.glob("models/*.safetensors"))) == 2
    for steps in (31, 32):
        cli("decompress", tmp_path / f"{steps}.pxq", tmp_path / "later.png", "--model", run, "--force", check=True)
        assert (tmp_path / "later.png").read_bytes() == (tmp_path / f"{steps}.png").read_bytes()


def test_a_checkpoint_with_one_damaged_byte_is_refused(cli, trained, tmp_path):
    path = shutil.copytree(trained("bls"), tmp_path / "run") / "checkpoints/last.ckpt"
    data = bytearray(path.read_bytes())
    data[data.index(checkpoint(tmp_path / "run")["state_dict"]["codec.network.g_a.0.bias"].numpy().tobytes()) + 3] ^= 1
    path.write_bytes(data)
    assert cli("train", f"resume={tmp_path}/run", "steps=31").refused("last.ckpt", "damaged")


def test_two_runs_never_share_a_folder(cli, train, tmp_path, monkeypatch):
    with RunFolder(tmp_path / "run").claimed():
        assert train("metric=mse", "steps=1", "resume=auto", check=False).refused("another run is training")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(time, "strftime", lambda *_: "now")
    with RunFolder(Path("lightning_logs/now")).claimed():
        for _ in range(2):
            cli("train", *TINY_CODECS["bls"], *QUICK, "metric=mse", "steps=1", "data.val_images=0", check=True)
    assert sorted(path.parent.name for path in tmp_path.glob("lightning_logs/*/model.*")) == ["now+", "now++"]


@pytest.mark.parametrize("name", ["config.yaml", "metrics.csv"])
def test_a_file_of_the_users_is_not_replaced(train, tmp_path, name):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / name).write_text("mine: 1")
    assert train("metric=mse", "steps=1", "resume=auto", check=False).refused(name, "would be replaced")
    assert [path.read_text() for path in (tmp_path / "run").iterdir()] == ["mine: 1"]


def test_a_resume_may_change_the_logger(cli, train, tmp_path):
    train("logger=tensorboard", "metric=mse", "steps=1", "data.val_images=0")
    cli("train", f"resume={tmp_path}/run", "logger=csv", "steps=2", check=True)
    assert len(list(tmp_path.glob("run/tensorboard/events*"))) == 1
