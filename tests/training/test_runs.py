import shutil
from statistics import fmean

import pytest
import safetensors.torch
import torch
import yaml
from support import QUICK, ROOT, TINY_CODECS, photo, python, rows, save

from proxiqa import load_model
from proxiqa.training.recording import DriftAlarm

SCORES = ["train/bpp", "train/true_mean", "train/true_std", "train/proxy_mean", "train/proxy_std"]


def column(folder, name):
    return [float(row[name]) for row in rows(folder / "metrics.csv") if row[name]]


def checkpoint(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)


def same_weights(*folders):
    first, second = (checkpoint(folder)["state_dict"] for folder in folders)
    return all(torch.equal(first[name], second[name]) for name in first)


def test_a_vmaf_run_learns_and_fills_its_folder(train, tmp_path):
    outcome = train("metric=vmaf", "proxy=paper", "steps=30", "val_every=12", "optimizer.lr=5e-3")
    run = tmp_path / "run"
    assert "30 steps" in outcome.err and "sample photos" in outcome.err and "true=" in outcome.err
    names = {
        "config.yaml",
        "metrics.csv",
        "checkpoints",
        "model.safetensors",
        "true_vs_proxy.png",
        "reconstructions.png",
    }
    assert {path.name for path in run.iterdir()} == names
    assert column(run, "step") == list(range(1, 31))
    assert all(len(column(run, name)) == 30 for name in (*SCORES, "train/label_wait"))
    assert [row["step"] for row in rows(run / "metrics.csv") if row["val/score"]] == ["12", "24", "30"]
    losses = column(run, "train/loss")
    assert fmean(losses[-5:]) < 0.5 * fmean(losses[:5])
    assert checkpoint(run)["global_step"] == 30


@pytest.mark.parametrize(
    "overrides",
    [
        ["metric=msssim", "proxy.warmup=1", "data.crop=null"],
        ["metric=vmaf_v1", "proxy=paper", "data.crop=null"],
        ["metric=vmaf", "proxy=direct"],
        ["metric=vmaf_blend", "proxy.warmup=1", "proxy.robust=true"],
        ["metric=psnr", "proxy.warmup=1", "trainer.precision=bf16-mixed"],
        ["metric=ssim", "proxy=paper", "proxy._target_=plugins.LinearProxy", "data.workers=2", "data.val_images=0"],
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("codec", ["bmshj", "lite"])
def test_combinations_train(train, tmp_path, codec, overrides):
    train("steps=2", *overrides, codec=codec)
    assert all(len(column(tmp_path / "run", name)) == 2 for name in SCORES)
    assert column(tmp_path / "run", "train/skipped_steps") == [0, 0]


def test_a_frozen_proxy_is_fitted_and_then_fixed(train, tmp_path):
    def proxy(name, *overrides):
        train("metric=ssim", "proxy=frozen", *overrides, name=name)
        return checkpoint(tmp_path / name)["state_dict"]["proxy.layers.0.weight"]

    fitted = proxy("a", "proxy.pretrain=3", "steps=1")
    assert torch.equal(fitted, proxy("b", "proxy.pretrain=3", "steps=4"))
    assert not torch.equal(fitted, proxy("c", "proxy.pretrain=0", "steps=1"))


def test_a_black_box_from_outside_where_lower_is_better(train, tmp_path):
    (tmp_path / "conf/metric").mkdir(parents=True)
    settings = {"_target_": "proxiqa.CallableMetric", "function": "plugins.mean_error", "name": "mae", "range": [0, 1]}
    (tmp_path / "conf/metric/mae.yaml").write_text(
        yaml.dump({**settings, "higher_is_better": False, "differentiable": True})
    )
    train("metric=mae", "proxy=direct", "share=1", "steps=30", "optimizer.lr=5e-3", "--config-dir", tmp_path / "conf")
    errors = column(tmp_path / "run", "train/true_mean")
    assert fmean(errors[-5:]) < 0.7 * fmean(errors[:5])


def test_init_takes_the_architecture_and_weights_of_a_model(train, trained, tmp_path):
    train("metric=mse", "steps=1", "optimizer.lr=1e-12", f"init={trained('bmshj')}", codec=None)
    before, after = (
        safetensors.torch.load_file(folder / "model.safetensors") for folder in (trained("bmshj"), tmp_path / "run")
    )
    assert torch.allclose(before["network.g_a.0.weight"], after["network.g_a.0.weight"])
    assert train(f"init={trained('bmshj')}", name="other", check=False).refused("not the codec")


def test_a_fine_tune_ends_with_its_measured_gain(train, trained, tmp_path):
    said = train("proxy.warmup=2", "steps=2", f"init={trained('lite')}", "report=true", codec=None).out
    measured = {row["metric"]: float(row["bd_rate"]) for row in rows(tmp_path / "run/evaluation/bd_rate.csv")}
    assert list(measured) == ["vmaf", "vmaf_neg", "vmaf_v1", "psnr"]
    assert all(words in said for words in (f"{abs(measured['psnr']):.1f}", "report.html", "true_vs_proxy.png"))


def test_frozen_parameters_stay(train, tmp_path):
    train("metric=mse", "steps=2", "optimizer.freeze=[context.spacings]", codec="lite")
    weights = checkpoint(tmp_path / "run")["state_dict"]
    assert not weights["codec.context.spacings.0.weight"].any() and weights["codec.context.heads.0.weight"].any()


def test_a_compressai_class_by_yaml_with_its_own_weights(train, tmp_path):
    from compressai.models import Elic2022Chandelier

    network = Elic2022Chandelier(N=8, M=8, groups=[2, 6])
    torch.save(
        {"state_dict": {f"module.{name}": value for name, value in network.state_dict().items()}},
        tmp_path / "w.pth.tar",
    )
    codec = [
        "codec=mbt2018-mean",
        "~codec.name",
        "codec._target_=compressai.models.Elic2022Chandelier",
        "codec.N=8",
        "codec.M=8",
    ]
    codec += ["+codec.groups=[2,6]", f"codec.weights={tmp_path}/w.pth.tar"]
    train(*codec, "metric=mse", "steps=1", "optimizer.lr=1e-12", codec=None)
    model = load_model(tmp_path / "run")
    assert torch.allclose(model.codec.network.g_a[0].weight, network.g_a[0].weight)
    assert model.decompress(model.compress(photo(70, 50))).size == (70, 50)
    assert train(*codec, "codec.N=16", codec=None, name="other", check=False).refused("do not fit")


def test_a_non_finite_loss_never_reaches_the_weights(train, tmp_path):
    unstable = ["metric=mse", "codec._target_=plugins.Unstable"]
    assert "not finite: 2" in train(*unstable, "+codec.period=2", "steps=4").err
    assert checkpoint(tmp_path / "run")["optimizer_states"][0]["state"][0]["step"] == 2
    assert load_model(tmp_path / "run").codec.architecture == "unstable"
    assert train(*unstable, "+codec.period=1", "steps=20", name="hopeless", check=False).refused("not finite")
    assert not (tmp_path / "hopeless/model.safetensors").exists()


@pytest.mark.parametrize("scaled", [False, True])
def test_gradients_are_clipped_after_unscaling(train, tmp_path, monkeypatch, scaled):
    from lightning.pytorch.plugins import Precision

    if scaled:  # as 16-mixed does on a GPU
        monkeypatch.setattr(Precision, "scaler", torch.amp.GradScaler("cpu"), raising=False)
    train("metric=mse", "steps=1", "optimizer.clip=0.25")
    moments = [state["exp_avg"] for state in checkpoint(tmp_path / "run")["optimizer_states"][0]["state"].values()]
    assert torch.nn.utils.get_total_norm(moments).item() == pytest.approx(0.1 * 0.25, rel=1e-3)


def test_drift_is_warned_of_once(recwarn):
    alarm = DriftAlarm("vmaf")
    for step in range(100):
        alarm.observe(step, true=70, proxy=72 if step < 50 else 97, unit=25)
        assert step >= 50 or not recwarn
    assert ["drifted" in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.parametrize(("codec", "lag", "doom"), [("bmshj", 0, 3), ("lite", 2, 14)])
def test_a_killed_run_resumes_to_the_same_weights(train, cli, tmp_path, codec, lag, doom):
    settings = ["metric=ssim", "proxy=paper", "proxy._target_=plugins.Doomed", "+proxy.crop=64", "+proxy.probes=1"]
    settings += ["steps=10", "checkpoint_every=3", "val_every=4", f"lag={lag}"]
    train(*settings, codec=codec, name="unbroken")
    broken = tmp_path / "broken"
    arguments = [ROOT / "train.py", *TINY_CODECS[codec], *QUICK, *settings, f"run_dir={broken}"]
    assert python(*arguments, env={"DOOM": str(doom)}, cwd=ROOT / "tests", check=False).returncode == -9
    cli("train", f"resume={broken}", check=True)
    assert same_weights(broken, tmp_path / "unbroken")
    assert all(column(broken, name) == column(tmp_path / "unbroken", name) for name in ("step", "val/bpp", *SCORES))

    fingerprint = load_model(broken).fingerprint
    (broken / "model.safetensors").unlink()
    cli("train", f"resume={broken}/checkpoints/last.ckpt", check=True)
    assert load_model(broken).fingerprint == fingerprint


def test_a_run_is_extended_but_never_overwritten(cli, train, trained, tmp_path):
    run = shutil.copytree(trained("bls"), tmp_path / "run")
    assert train("steps=1", check=False).refused("already holds a run")
    assert cli("train", f"resume={run}", "metric=vmaf").refused("metric differs")
    cli("train", f"run_dir={run}", "resume=auto", "steps=33", check=True)
    assert column(run, "step") == list(range(1, 34))


def test_paths_with_awkward_characters_need_no_quotes(train, tmp_path):
    save(tmp_path / "mes photos (été)/a.png", photo())
    assert (
        "1 images"
        in train("metric=mse", "steps=1", "data=folder", f"data.root={tmp_path}/mes photos (été)", name="läuft").err
    )


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("metric=nonsense", "vmaf_neg"),
        ("stepz=3", "stepz"),
        ("steps=0", "steps must be"),
        ("lmbda=abc", "lmbda must be"),
        ("data=folder", "data.root is not set"),
        ("data=imagenet data.root=/no/such", "not a folder"),
        ("metric=vmaf_v1", "raise data.crop"),
        ("metric=vif proxy=direct", "no gradient"),
        ("metric=psnr alpha=0.1", "finite range"),
        ("resume=/no/such", "neither"),
        ("init=/no/such", "no model"),
        ("+codec.depth=3", "depth"),
        ("trainer.precision=7", "trainer"),
    ],
)
def test_a_mistake_gets_one_line_and_no_folder(train, tmp_path, overrides, words):
    assert train(*overrides.split(), check=False).refused(words)
    assert not (tmp_path / "run").exists()


def test_every_experiment_composes(cli):
    for path in (ROOT / "conf/experiment").glob("*.yaml"):
        config = yaml.safe_load(cli("train", f"experiment={path.stem}", "--cfg", "job", check=True).out)
        assert config["steps"] == yaml.safe_load(path.read_text()).get("steps", config["steps"])


def test_the_papers_experiment_sweeps_eight_rates(train, tmp_path):
    train("experiment=paper", "data=sample", "steps=1", "data.val_images=0", "--multirun")
    configs = [yaml.safe_load(path.read_text()) for path in tmp_path.glob("run/*/config.yaml")]
    assert len({config["lmbda"] for config in configs}) == 8
    assert {config["alpha"] for config in configs} == {1.54e-3}
