from functools import cache

import pytest
import torch
from support import CASES, QUICK, ROOT, TINY_CODECS, column, python, rows
from torch._dynamo.utils import counters

from proxiqa.runtime.processes import cores

pytestmark = pytest.mark.cuda

SHORT = ["logger=csv", "report=false", f"data.val_root={CASES / 'validation'}", f"trainer.threads={min(cores(), 8)}"]
#: Short forms of `metric=msssim codec=bmshj` and of the default run, which a CPU can repeat with several seeds.
SCRATCH = (*SHORT, "metric=msssim", "codec=bmshj", "codec.channels=32", "data.crop=64", "proxy.warmup=10", "steps=40")
SCRATCH += ("+metric.scales=3",)  # the validation picture is too low for five
DEFAULT = (*SHORT, "data.batch_size=2", "proxy.warmup=4", "steps=6")


@pytest.fixture(scope="module")
def assert_agrees(cli, tmp_path_factory):
    @cache
    def on_cpu(job, seed):
        folder = tmp_path_factory.mktemp("cpu")
        cli("train", *job, "trainer.accelerator=cpu", f"seed={seed}", f"run_dir={folder}", check=True)
        return column(folder, "val/loss")[-1]

    def check(folder, job):
        """The run ends as near to the CPU's of its seed as the CPU's three seeds are to each other."""
        seeds = [on_cpu(job, seed) for seed in range(3)]
        assert column(folder, "val/loss")[-1] == pytest.approx(seeds[0], abs=max(seeds) - min(seeds)), seeds

    return check


@pytest.mark.parametrize("command", ["", "metric=msssim codec=bmshj"], ids=["default", "bmshj"])
def test_a_command_of_the_readme_runs_to_its_end(cli, gpu, tmp_path, unabridged, command):
    shortened = ["steps=2", "proxy.warmup=2", "data.val_images=1"] if gpu == "cpu" else []
    said = cli("train", *command.split(), *shortened, f"run_dir={tmp_path}", check=True)
    assert f"Device: {gpu}" in said.err and "not trained on" in said.out
    assert column(tmp_path, "train/skipped_steps")[-1] == 0
    if not shortened and command:
        assert column(tmp_path, "val/score")[-1] > 0.97 and column(tmp_path, "val/bpp")[-1] < 0.8
    elif not shortened:
        assert float(rows(tmp_path / "evaluation/bd_rate.csv")[0]["bd_rate"]) < 0


@pytest.mark.parametrize(
    ("job", "precision"),
    [(DEFAULT, "32"), (SCRATCH, "32"), (SCRATCH, "bf16-mixed"), (SCRATCH, "16-mixed")],
    ids=["default", "bmshj", "bf16", "fp16"],
)
def test_a_run_agrees_with_the_cpu(cli, assert_agrees, tmp_path, job, precision):
    cli("train", *job, f"trainer.precision={precision}", f"run_dir={tmp_path}", check=True)
    assert_agrees(tmp_path, job)


def test_a_sweep_agrees_with_the_cpu(cli, assert_agrees, tmp_path):
    cli("train", "-m", *SCRATCH, "lmbda=0.003,0.01", f"run_dir={tmp_path}", check=True)
    assert column(tmp_path / "0", "val/bpp")[-1] < column(tmp_path / "1", "val/bpp")[-1]
    assert_agrees(tmp_path / "1", SCRATCH)


def test_ddp_on_every_gpu_agrees_with_the_cpu(assert_agrees, tmp_path):
    ranks = torch.cuda.device_count() or 2
    python(ROOT / "train.py", *SCRATCH, "trainer=ddp", f"data.batch_size={max(8 // ranks, 1)}", f"run_dir={tmp_path}")
    assert_agrees(tmp_path, SCRATCH)


@pytest.mark.parametrize("order", [1, -1], ids=["gpu then cpu", "cpu then gpu"])
def test_a_resume_on_the_other_device_agrees_with_the_cpu(cli, gpu, assert_agrees, tmp_path, order):
    first, second = (f"trainer.accelerator={each}" for each in (gpu, "cpu")[::order])
    halfway = ["callbacks.stop._target_=counting.Stopper", "callbacks.stop.step=20"]
    assert "after 20 of 40" in cli("train", *SCRATCH, first, *halfway, f"run_dir={tmp_path}", check=True).err
    cli("train", f"resume={tmp_path}", second, check=True)
    assert column(tmp_path, "step")[-1] == 40
    assert_agrees(tmp_path, SCRATCH)


@pytest.mark.parametrize(("codec", "metric"), [("bmshj", "vmaf"), ("lite", "ssimulacra2"), ("standard", "msssim")])
def test_cuda_itself_finds_no_wait_in_steps_that_are_not_logged(train, gpu, tmp_path, codec, metric):
    strict = ["callbacks.strict._target_=counting.NoSynchronising"] if gpu == "cuda" else []
    start = ["codec.start=transform"] if codec == "bmshj" else []
    train(f"metric={metric}", *start, *strict, "proxy.warmup=2", "steps=24", "log_every=100", codec=codec)
    assert column(tmp_path / "run", "step") == [1, 24]


@pytest.mark.parametrize(
    ("codec", "more"),
    [
        ("standard", "metric=ssimulacra2"),
        ("lite", "metric=ssim proxy=stats"),
        ("bls", "metric=ssim proxy=paper codec.start=random"),
        ("bmshj", "metric=mse codec.start=transform"),
    ],
)
def test_a_replayed_run_takes_the_steps_of_a_plain_one(cli, gpu, tmp_path, monkeypatch, codec, more):
    monkeypatch.setattr("proxiqa.codecs.compressai.balle._NARROW_STEPS", 8)
    replay, replayed = torch.cuda.CUDAGraph.replay, []
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: replayed.append(replay(graph)))
    job = [*TINY_CODECS[codec], *QUICK, *more.split(), "steps=24", "val_every=12", "log_every=1", "lag=1"]
    for name in ("false", "true"):
        own = [f"trainer.cuda_graph={name}", "trainer.tf32=false", "proxy.warmup=2", f"run_dir={tmp_path / name}"]
        cli("train", *job, *own, check=True)
        assert (len(replayed) > 24) == (name == "true" and gpu == "cuda")
    assert column(tmp_path / "true", "train/loss") == pytest.approx(column(tmp_path / "false", "train/loss"), rel=0.02)


@pytest.mark.parametrize("codec", ["lite", "standard"])  # benchmarks/gpu.py compiles bmshj, with Triton
def test_a_compiled_step_is_replayed_as_a_cuda_graph(cli, gpu, tmp_path, codec):
    job = [*TINY_CODECS[codec], *QUICK, "metric=mse", "steps=6", "log_every=1"]
    counters.clear()
    with torch.compiler.set_stance(force_backend="cudagraphs" if gpu == "cuda" else "aot_eager"):
        for name in ("false", "true"):
            cli("train", *job, f"compile={name}", f"run_dir={tmp_path / name}", check=True)
    assert not counters["graph_break"] and not counters["inductor"]["cudagraph_skips"]
    assert column(tmp_path / "true", "train/loss") == pytest.approx(column(tmp_path / "false", "train/loss"), rel=0.02)
