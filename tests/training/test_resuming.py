import json
import shutil
import signal

import pytest
import torch
from support import QUICK, ROOT, SCORES, TINY_CODECS, checkpoint, column, python

from proxiqa import load_model
from proxiqa.coding.model_file import read_info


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
    settings = ["metric=vmaf", "proxy=published", "proxy._target_=plugins.Doomed", "+proxy.crop=64", "+proxy.probes=1"]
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
    assert train("metric=mse", "steps=40", "optimizer.lr=0.3", codec=None, check=False).refused(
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
