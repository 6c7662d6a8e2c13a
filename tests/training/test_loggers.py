import pytest
import yaml
from support import ROOT, of_kind, rows, values, wandb_runs


def test_an_offline_run_reads_back_and_keeps_its_id_after_a_resume(train, cli, tmp_path):
    train("logger=wandb", "metric=ssim", "proxy=published", "steps=3")
    (records,) = wandb_runs(tmp_path)
    history = [values(each.item) for each in of_kind(records, "history")]
    logged = [row["train/true_mean"] for row in history if "train/true_mean" in row]
    assert logged == pytest.approx([float(row["train/true_mean"]) for row in rows(tmp_path / "run/metrics.csv")])
    assert {"reconstructions", "true_vs_proxy"} <= {key.partition("/")[0] for row in history for key in row}
    assert values(of_kind(records, "run")[0].config.update)["optimizer"]["lr"] == 1e-4
    (artifact,) = of_kind(records, "artifact")
    assert [entry.path for entry in artifact.manifest.contents] == ["model.safetensors"]
    assert of_kind(records, "exit")[0].exit_code == 0

    cli("train", f"resume={tmp_path}/run", "steps=4", check=True)
    assert len({of_kind(records, "run")[0].run_id for records in wandb_runs(tmp_path)}) == 1


def test_a_failed_job_is_marked_and_the_sweep_goes_on(train, tmp_path):
    overrides = [
        "logger=wandb",
        "metric=mse",
        "codec._target_=plugins.Unstable",
        "+codec.period=1,99",
        "steps=20",
        "-m",
    ]
    assert train(*overrides, check=False).refused("not finite")
    assert [of_kind(records, "exit")[0].exit_code for records in wandb_runs(tmp_path)] == [1, 0]


def test_the_sweep_file_makes_a_command_that_logs_its_metric(train, tmp_path):
    sweep = yaml.safe_load((ROOT / "conf/wandb_sweep.yaml").read_text())
    chosen = [f"{key}={space.get('min') or space['values'][0]}" for key, space in sweep["parameters"].items()]
    fixed = [word for word in sweep["command"] if "=" in word]
    train(*fixed, *chosen, "steps=1", "proxy.warmup=0", "logger=csv", codec="lite")
    assert rows(tmp_path / "run/metrics.csv")[-1][sweep["metric"]["name"]]


def test_tensorboard_reads_back(train, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    train("logger=tensorboard", "metric=mse", "steps=5", "log_every=2")
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    logged = {event.step: event.value for event in events.Scalars("train/loss")}
    assert logged == pytest.approx(
        {int(row["step"]): float(row["train/loss"]) for row in rows(tmp_path / "run/metrics.csv")}
    )
    assert list(logged) == [1, 2, 4, 5] and [event.step for event in events.Scalars("val/bpp")] == [5]
    assert "reconstructions" in events.Tags()["images"]
