"""Lightning's and Hydra's habits."""

import gc
import json
import logging
import weakref

import pytest
import yaml
from support import checkpoint, column, rows

from proxiqa import load_model
from proxiqa.training.config.assembly import assemble


def record(cli, folder):
    return json.loads(cli("info", folder, "--json", check=True).out)["config"]


@pytest.mark.parametrize("monitor", ["val/bpp", "val/loss"])
def test_a_run_that_stops_early_writes_its_model_and_says_how_far_it_got(train, cli, tmp_path, monitor):
    stop = [
        "callbacks=early_stopping",
        f"callbacks.early_stopping.monitor={monitor}",
        "callbacks.early_stopping.min_delta=1e9",
    ]
    assert "after 8 of 50" in train("metric=mse", "steps=50", "val_every=2", *stop).err
    assert [record(cli, tmp_path / "run")[key] for key in ("steps", "planned_steps")] == [8, 50]
    assert checkpoint(tmp_path / "run")["global_step"] == 8 and load_model(tmp_path / "run")


def test_the_best_checkpoints_the_rate_and_a_users_values_are_kept(train, cli, tmp_path):
    own = ["callbacks.spy._target_=plugins.Spy", f"callbacks.spy.folder={tmp_path}"]
    best = ["callbacks=[model_checkpoint,lr_monitor]", "callbacks.model_checkpoint.save_top_k=2"]
    train("metric=ssim", "proxy=published", "steps=8", "val_every=2", "optimizer.lr=5e-3", *best, *own)
    run = tmp_path / "run"
    losses = {int(row["step"]): float(row["val/loss"]) for row in rows(run / "metrics.csv") if row["val/loss"]}
    expected = {f"best-step={step}.ckpt" for step in sorted(losses, key=losses.get)[:2]}
    assert {path.name for path in (run / "checkpoints").iterdir()} == {"last.ckpt", *expected}
    assert column(run, "spy/step") == list(range(1, 9)) and column(run, "lr-AdamW")[0] == 5e-3
    cli("train", f"resume='{run}/checkpoints/{min(expected)}'", f"run_dir={tmp_path}/more", "steps=9", check=True)
    assert column(tmp_path / "more", "spy/step") == list(range(1, 10))


def test_a_callback_that_watches_nothing_is_named(train):
    stop = ["callbacks=early_stopping", "callbacks.early_stopping.monitor=val/nothing"]
    assert train("metric=mse", "steps=1", *stop, check=False).refused("val/nothing")


def test_max_time_and_the_profiler(train, cli, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch.profilers"), "handlers", [caplog.handler])
    outcome = train("metric=mse", "steps=1000000", "+trainer.max_time=00:00:00:01", "+trainer.profiler=simple")
    assert 0 < record(cli, tmp_path / "run")["steps"] < 1000 and "Stopped early" in outcome.err
    assert column(tmp_path / "run", "val/bpp") and "run_training_batch" in caplog.text


def test_fast_dev_run_saves_nothing(train, tmp_path):
    assert "2 steps passed" in train("+trainer.fast_dev_run=2", "metric=ssim").out
    assert not (tmp_path / "run").exists()


def test_optuna_minimises_the_validation_loss(train, tmp_path):
    sweeper = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
    ]
    train("-m", *sweeper, "metric=mse", "steps=2", "optimizer.lr=interval(1e-4,1e-2)")
    best = yaml.safe_load((tmp_path / "run/optimization_results.yaml").read_text())["best_value"]
    assert best == min(column(tmp_path / f"run/{number}", "val/loss")[-1] for number in range(3))


def test_a_sweep_frees_each_jobs_codec_and_pictures_before_the_next(train, monkeypatch, request):
    parts, alive = [], []

    def watched(job):
        alive.append(sum(part() is not None for part in parts))
        module, data = assemble(job)
        parts.extend(map(weakref.ref, (module.codec, data)))
        return module, data

    monkeypatch.setattr("proxiqa.training.run.assemble", watched)
    request.addfinalizer(gc.enable)
    gc.disable()  # or the test could pass by luck
    train("-m", "metric=mse", "steps=1", "seed=1,2")
    assert alive == [0, 0]


@pytest.mark.slow
def test_submitit_runs_a_sweep_and_tells_of_a_failed_job(train, tmp_path):
    outcome = train("-m", "hydra/launcher=submitit_local", "metric=mse", "steps=1,0", name="sweep", check=False)
    assert outcome.status == 1 and "1 of the sweep's jobs failed" in outcome.err, outcome.err
    assert load_model(tmp_path / "sweep/0") and "steps must be" in (tmp_path / "sweep/1/error.txt").read_text()
