import math
from statistics import fmean

import pytest
import safetensors.torch
import torch
import yaml
from support import CASES, ROOT, SCORES, checkpoint, column, photo, rows, save

from proxiqa import load_model, read_image
from proxiqa.training.callbacks.progress import DriftAlarm


def test_a_vmaf_run_learns_and_fills_its_folder(train, tmp_path, unabridged):
    outcome = train(
        "metric=vmaf", "proxy=published", "steps=30", "val_every=12", "optimizer.lr=5e-3", "data.val_root=null"
    )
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
    assert read_image(run / "true_vs_proxy.png").std() > 0.05
    assert column(run, "step") == list(range(1, 31))
    assert all(len(column(run, name)) == 30 for name in (*SCORES, "train/label_wait"))
    assert [row["step"] for row in rows(run / "metrics.csv") if row["val/score"]] == ["12", "24", "30"]
    losses = column(run, "train/loss")
    assert fmean(losses[-5:]) < 0.5 * fmean(losses[:5])
    assert checkpoint(run)["global_step"] == 30


def test_the_proxys_loss_is_logged_though_it_learns_in_other_steps(train, tmp_path):
    train("metric=ssim", "proxy.warmup=0", "steps=6", "log_every=2")
    assert len(set(column(tmp_path / "run", "train/proxy_loss"))) == 3


@pytest.mark.parametrize(
    "overrides",
    [
        ["metric=msssim", "proxy.warmup=1", "data.crop=null"],
        ["metric=vmaf_v1", "proxy=published", "data.crop=null"],
        ["metric=vmaf", "proxy=direct"],
        ["metric=vmaf_blend", "proxy.warmup=1", "proxy.robust=true"],
        ["metric=psnr", "proxy.warmup=1", "trainer.precision=bf16-mixed"],
        ["metric=ssim", "proxy=published", "proxy._target_=plugins.LinearProxy", "data.workers=2", "data.val_images=0"],
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("codec", ["bmshj", "standard"])
def test_combinations_train(train, tmp_path, codec, overrides):
    train("steps=2", *overrides, codec=codec)
    assert all(len(column(tmp_path / "run", name)) == 2 for name in SCORES)
    assert column(tmp_path / "run", "train/skipped_steps") == [0, 0]


def test_a_frozen_proxy_is_fitted_and_then_fixed(train, tmp_path):
    def proxy(name, *overrides):
        train("metric=ssim", "proxy=frozen", *overrides, name=name)
        return checkpoint(tmp_path / name)["state_dict"]["loss.proxy.layers.0.weight"]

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
    said = train("proxy.warmup=2", "steps=2", "metric=vmaf", f"init={trained('lite')}", "report=true", codec=None).out
    measured = {row["metric"]: float(row["bd_rate"]) for row in rows(tmp_path / "run/evaluation/bd_rate.csv")}
    assert list(measured) == ["vmaf", "vmaf_neg", "vmaf_v1", "psnr"]
    assert all(words in said for words in (f"{abs(measured['psnr']):.1f}", "report.html", "true_vs_proxy.png"))


def test_frozen_parameters_stay(train, tmp_path):
    def moved(name, *frozen):
        train("metric=mse", "steps=2", "data.val_images=0", *frozen, codec=None, name=name)
        after = safetensors.torch.load_file(tmp_path / name / "model.safetensors")
        return {name for name, each in start.named_parameters() if not torch.equal(each, after[name])}

    start = load_model("lite-mse").codec
    free, held = moved("a", "codec=lite"), moved("b", "codec=lite", "optimizer.freeze=[context.tone,*spacings]")
    frozen = {name for name in free if name.startswith("context.tone") or "spacings" in name}
    assert held == free - frozen and {name.split(".")[1] for name in frozen} == {"tone", "spacings"}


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
def test_gradients_are_clipped_after_unscaling(train, tmp_path, scaled):
    scaler = ["~trainer.precision", "+trainer.plugins._target_=plugins.loss_scaler"] if scaled else []
    train("metric=mse", "steps=1", "optimizer.clip=0.25", *scaler)
    moments = [state["exp_avg"] for state in checkpoint(tmp_path / "run")["optimizer_states"][0]["state"].values()]
    assert torch.nn.utils.get_total_norm(moments).item() == pytest.approx(0.1 * 0.25, rel=1e-3)


def test_drift_is_warned_of_once(recwarn):
    alarm = DriftAlarm("vmaf")
    for step in range(100):
        alarm.observe(step, true=70, proxy=72 if step < 50 else 97, unit=25)
        assert step >= 50 or not recwarn
    assert ["drifted" in str(warning.message) for warning in recwarn] == [True]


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
        ("stepz=3", "did you mean steps?"),
        ("+lambda=0.1", "did you mean lmbda?"),
        ("+optimizer.weightdecay=0.1", "did you mean optimizer.weight_decay?"),
        ("+data.batchsize=4", "did you mean data.batch_size?"),
        ("metric=mse +proxy.warmpu=4", "did you mean proxy.warmup?"),
        ("+trainer.max_tim=4", "did you mean trainer.max_time?"),
        ("logger=wandb +logger.porject=a", "did you mean logger.project?"),
        ("+trainer.accumulate_grad_batches=2", "trainer.accumulate_grad_batches cannot"),
        ("+trainer.max_epochs=2", "set steps"),
        ("data.val_root=/no/such", "data.val_root"),
        ("steps=0", "steps must be"),
        ("log_every=5m", "log_every must be a number of steps"),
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
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # which only pytest shows
def test_a_mistake_gets_one_line_and_no_folder(train, tmp_path, overrides, words):
    outcome = train(*overrides.split(), check=False)
    assert outcome.refused(words) and len(outcome.err.splitlines()) == 1
    assert not (tmp_path / "run").exists()


def test_every_experiment_composes(cli):
    for path in (ROOT / "conf/experiment").glob("*.yaml"):
        config = yaml.safe_load(cli("train", f"experiment={path.stem}", "--cfg", "job", check=True).out)
        own = yaml.safe_load(path.read_text())
        assert all(config[key] == own[key] for key in own.keys() & {"run_dir", "log_every", "share", "alpha"})


def test_the_papers_experiment_sweeps_eight_rates(cli):
    config = yaml.safe_load(cli("train", "experiment=paper", "--cfg", "all", check=True).out)
    assert len(set(config["hydra"]["sweeper"]["params"]["lmbda"].split(","))) == 8 and config["alpha"] == 1.54e-3


def test_a_typo_in_a_yaml_file_is_refused_and_a_variable_is_not(train, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/typo.yaml").write_text("# @package _global_\nlamda: 0.1\n")
    assert train("experiment=typo", "--config-dir", tmp_path, check=False).refused("lamda", "lmbda")
    train("metric=mse", "+length=1", "steps=${length}")


def test_a_rare_nan_label_is_dropped_and_counted(train, tmp_path, monkeypatch):
    monkeypatch.chdir(CASES / "training")
    outcome = train("metric=rare_nan.yaml", "steps=60", "proxy=published", "data.batch_size=8", "data.crop=32")
    dropped = int(column(tmp_path / "run", "train/dropped_labels")[-1])
    assert 0 < dropped < 20 and f"gave NaN: {dropped}" in outcome.err
    assert column(tmp_path / "run", "train/skipped_steps")[-1] == 0
    assert all(
        map(math.isfinite, column(tmp_path / "run", "train/proxy_loss") + column(tmp_path / "run", "train/true_mean"))
    )


@pytest.mark.parametrize("codec", ["lite", "standard"])
@pytest.mark.slow
def test_a_traced_codec_takes_the_same_steps(train, tmp_path, codec):
    traced = []

    def backend(graph, inputs):  # in place of the C++ compiler, which takes minutes
        traced.append(graph)
        return graph.forward

    with torch.compiler.set_stance(force_backend=backend):
        for name in ("false", "true"):
            train("metric=mse", "steps=2", f"compile={name}", codec=codec, name=name)
    plain, compiled = (column(tmp_path / name, "train/loss") for name in ("false", "true"))
    assert codec == "standard" or len(traced) == 1  # of which a CPU compiles only parts
    assert traced and len(plain) == 2 and compiled == pytest.approx(plain, rel=1e-4)
