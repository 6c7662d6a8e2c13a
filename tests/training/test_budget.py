"""`psnr_budget` in `train.py`, and the plots of what a sweep's gains cost."""

from pathlib import Path

import pytest
import torch
from support import checkpoint, column, photo

from proxiqa import ProxyLoss
from proxiqa.coding.model_file import read_info, read_model
from proxiqa.coding.shipped import find_model
from proxiqa.io.images import read_rgb, to_tensor
from proxiqa.training.config.settings import Weighting
from proxiqa.training.objective import Objective
from proxiqa.training.twin import Twin

JOB = ["metric=ssim", "proxy=direct", "optimizer.lr=3e-3", "optimizer.clip=null", "data.val_images=0"]


def test_the_share_follows_the_cost_and_survives_a_resume(train, tmp_path):
    job = [*JOB, "psnr_budget=3", "optimizer.decay_share=0"]
    said = train(*job, "steps=8").out
    shares = column(tmp_path / "run", "train/share")
    assert shares[0] < shares[-1] and max(column(tmp_path / "run", "train/psnr_cost")) < 3
    assert read_info(tmp_path / "run/model.safetensors").config["share"] == pytest.approx(shares[-1], abs=1e-4)
    assert "dB of PSNR against MSE training" in said
    train(*job, "steps=4", name="parts")
    train(*job, "steps=8", "resume=auto", name="parts")
    assert column(tmp_path / "parts", "train/share") == shares
    assert train(*JOB, "psnr_budget=1", "steps=9", "resume=auto", check=False).refused("psnr_budget differs")


def test_the_twin_is_the_run_for_mse(train, tmp_path):
    job = [*JOB, "codec=bls", "codec.channels=48", "steps=3"]
    train(*job, "psnr_budget=1", codec=None)
    train(*job, "share=0", codec=None, name="mse")
    state, plain = (checkpoint(tmp_path / name)["state_dict"] for name in ("run", "mse"))
    weights = [name for name in plain if name.startswith("codec.network.g_s") and name.endswith("weight")]
    twins, own = (sum((state[prefix + name] - plain[name]).norm() for name in weights) for prefix in ("twin.", ""))
    assert twins < 0.2 * own  # the noise in the rate is drawn anew


@pytest.mark.parametrize(("shift", "error", "decibels"), [(-25, 1, 0), (25, 1, 0), (-25, 2**0.5, 3.01)])
def test_the_cost_is_that_of_the_added_error_at_any_rate(shift, error, decibels):
    crops = [photo(128, 128, name) for name in ("astronaut.png", "coffee.png", "chelsea.png")]
    reference, quality = torch.cat([to_tensor(each) for each in crops]), torch.full((3,), 60.0)
    codec, loss = read_model(find_model("lite-mse"))[0], ProxyLoss("mse")
    loss.calibrate(reference)
    twin = Twin(Objective(codec, loss.scale, Weighting(share=0.5)), 1)
    with torch.no_grad():
        x_hat, bits = codec(reference, quality + shift)
        twin(reference, reference + error * (x_hat - reference), bits, quality)
    assert twin.budget.cost.item() == pytest.approx(decibels, abs=0.25)


def test_a_budget_needs_a_share_to_adapt(train):
    assert train("metric=mse", "psnr_budget=1", check=False).refused("psnr_budget")
    assert train("metric=ssim", "psnr_budget=-1", check=False).refused("psnr_budget", "greater than 0")


@pytest.mark.slow
def test_a_sweep_over_the_steps_plots_them_and_the_times(train, tmp_path):
    sweep = ["-m", "codec=bls", "codec.channels=48", "metric=mse", "lmbda=0.0005,0.02", "steps=1,2", "report=true"]
    plots = [line.split()[-1] for line in train(*sweep, codec=None).out.partition("The sweep")[2].splitlines()[-3:-1]]
    assert plots == [str(tmp_path / "run/evaluation" / name) for name in ("times.png", "steps.png")]
    assert all(read_rgb(Path(plot)).std() > 0 for plot in plots)


@pytest.mark.slow
def test_a_sweep_over_the_share_ends_with_gain_against_cost(train, tmp_path):
    sweep = ["-m", "codec=lite", "metric=ssim", "proxy=direct", "share=0.3,0.9", "steps=2", "optimizer.lr=1e-2"]
    said = train(*sweep, "report=true", codec=None).out.partition("at equal rate, against the starting model")[2]
    costs = [float(line.split()[-2]) for line in said.splitlines() if line.startswith("lite for ssim")]
    assert len(costs) == 2 and min(costs) > 0  # two steps at that rate can only harm a trained model
    assert "trade_off.png" in said and (tmp_path / "run/evaluation/trade_off.png").stat().st_size


@pytest.mark.slow
def test_each_codec_pays_against_its_own_run_for_mse(train):
    sweep = ["-m", "codec=lite,standard", "metric=ssim", "proxy=direct", "share=0,0.5", "steps=1", "optimizer.lr=1e-9"]
    said = train(*sweep, "report=true", codec=None).out.partition("at equal rate, against")[2]
    costs = [float(line.split()[-2]) for line in said.splitlines() if line.startswith(("lite for", "standard for"))]
    assert costs == pytest.approx([0, 0], abs=0.02)  # neither codec has moved
