"""What a run picks for its device, and training and coding on an emulated one."""

import itertools

import pytest
import yaml
from support import QUICK, TINY_CODECS, column, photo, python, rows, save

from proxiqa.training.callbacks import intervals
from proxiqa.training.config import hardware

PROGRAM = """
import sys, numpy, torch, proxiqa, second_device
from pathlib import Path
from counting import TO_HOST, WAIT, CountSteps
from proxiqa.io.images import read_picture
from proxiqa.metrics.selection import load_metrics, score_pixels
from proxiqa.training.config.app import main

try:
    torch.ones(2, device="gadget") + torch.ones(2)
    sys.exit("the device takes a tensor that was left on the CPU")
except RuntimeError:
    pass
counted = ["+callbacks.count._target_=counting.CountSteps", "+callbacks.count.first=3"]
for name, job in JOBS.items():
    assert not main([*job, *second_device.OVERRIDES, *counted, f"run_dir={name}"])
    seen = CountSteps.counter.seen
    assert not seen[WAIT], seen[WAIT]
    print(name, "copies to the host:", seen[TO_HOST].total())
    there, here = proxiqa.load_model(name, "gadget"), proxiqa.load_model(name)
    data = there.compress("a.png")
    assert numpy.abs(there.decode(data).rgb.astype(int) - here.decode(data).rgb).max() <= 1
metrics = load_metrics("ssim,ssimulacra2,vmaf,psnr")
pair = [each.rgb[None] for each in (read_picture(Path("a.png")), here.decode(data))]
scores = [[*score_pixels(metrics, *pair, device=device).values()] for device in ("cpu", "gadget")]
assert numpy.allclose(*scores, rtol=1e-3), scores
assert not main(["resume=on-cpu", "run_dir=moved", "steps=4", *second_device.OVERRIDES])
"""


@pytest.mark.slow
def test_a_step_never_waits_for_the_device_and_a_run_moves_between_devices(cli, train, tmp_path):
    device = ["steps=5", "log_every=100", "proxy.warmup=1", "data.val_root=.", "data.workers=0"]
    metrics = {
        "standard": "metric=vmaf lag=1",
        "lite": "metric=ssim lag=1",
        "bmshj": "metric=mse codec.start=transform",
    }
    jobs = {name: [*TINY_CODECS[name], *QUICK, *device, *own.split()] for name, own in metrics.items()}
    save(tmp_path / "a.png", photo(70, 50))
    train(
        "metric=ssim", "proxy.warmup=1", "lag=1", "steps=2", "codec.start=transform", "data.val_images=0", name="on-cpu"
    )
    done = python("-c", f"JOBS = {jobs}" + PROGRAM, cwd=tmp_path, fresh=False)
    assert all(f"{name} copies to the host: {0 if name == 'bmshj' else 2}" in done.stdout for name in jobs)
    stored = yaml.safe_load((tmp_path / "bmshj/config.yaml").read_text())
    assert (stored["wait_for_labels"], stored["checkpoint_every"]) == (False, "120s")

    back = ["trainer.strategy=auto", "+callbacks.count=null", "data.val_root=null", "data.val_images=0", "steps=6"]
    cli("train", f"resume={tmp_path}/lite", *back, check=True)
    assert column(tmp_path / "lite", "step") == [1, 5, 6]
    cli("train", f"resume={tmp_path}/on-cpu", "steps=4", check=True)
    for name in ("train/loss", "train/true_mean", "train/proxy_mean"):
        assert column(tmp_path / "moved", name) == pytest.approx(column(tmp_path / "on-cpu", name), rel=1e-3)


def test_a_run_picks_what_suits_its_device_unless_it_is_told(cli, monkeypatch):
    config = yaml.safe_load(cli("train", "steps=5000", "run_dir=run", "--cfg", "job", check=True).out)

    def choices(device, cores, **typed):
        monkeypatch.setattr(hardware, "best_device", lambda: device)
        monkeypatch.setattr(hardware, "cores", lambda ranks: cores // ranks)
        return hardware.choices_made(hardware.suited_settings(config | typed, starts_ranks=True))

    on_cpu = "lag=0 wait_for_labels=true proxy.every=2 data.workers=0 log_every=1 checkpoint_every=100"
    assert choices("cpu", 16) == choices("cuda", 16, trainer={"accelerator": "cpu"}) == on_cpu
    on_gpu = "lag=7 wait_for_labels=false proxy.every=8 data.workers=5 log_every=1s checkpoint_every=120s"
    assert choices("cuda", 16) == on_gpu
    assert "lag=1 wait_for_labels=false proxy.every=8 data.workers=1" in choices("cuda", 16, trainer={"devices": 4})
    assert "lag=2 wait_for_labels=true proxy.every=2 data.workers=0" in choices("cuda", 1, lag=2, steps=300)


def test_logging_by_time_and_a_resume_that_chooses_anew(cli, train, tmp_path, monkeypatch):
    monkeypatch.setattr(intervals, "monotonic", itertools.count().__next__)  # a second passes at each look
    monkeypatch.setattr(intervals, "_STEPS_A_LOOK", 1)
    said = train("metric=mse", "steps=7", "log_every=3s", "callbacks=lr_monitor", "data.val_images=0").err
    assert "log_every=3s" in said and column(tmp_path / "run", "lr-AdamW")
    assert [row["step"] for row in rows(tmp_path / "run/metrics.csv") if row["train/loss"]] == ["1", "2", "5", "7"]
    assert "log_every=1 " in cli("train", f"resume={tmp_path}/run", "log_every=auto", "steps=8", check=True).err
