import os

import pytest
import torch
from support import photo

from proxiqa import load_model
from proxiqa.runtime import processes
from proxiqa.runtime.devices import full_precision


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({}, {"cpu.max": "max 100000"}, 64),
        ({"LOCAL_WORLD_SIZE": "4"}, {}, 16),
        ({"SLURM_CPUS_PER_TASK": "6", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, {}, 6),
        ({"SLURM_CPUS_ON_NODE": "32", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, {}, 8),
        ({"SLURM_CPUS_PER_TASK": "32", "LOCAL_WORLD_SIZE": "8"}, {}, 4),
        ({}, {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ({"LOCAL_WORLD_SIZE": "8"}, {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({}, {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_rank_counts_only_its_own_cores(tmp_path, monkeypatch, variables, files, expected):
    for name, text in {"own": "0::/pod/job", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(processes, "_CGROUPS", tmp_path)
    monkeypatch.setattr(processes, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert processes.cores() == expected


def test_tf32_comes_back_only_when_the_last_of_overlapping_blocks_ends():
    first, second = (full_precision(torch.device("cpu")) for _ in range(2))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert torch.backends.cudnn.conv.fp32_precision == "ieee" and not torch.backends.cudnn.allow_tf32
    second.__exit__(None, None, None)
    assert torch.backends.cudnn.allow_tf32


def test_coding_ignores_the_callers_autocast_and_tf32():
    model, seen = load_model("lite-mse"), set()
    for layer in (model.codec.transform, model.codec.inverse):
        layer.register_forward_hook(lambda *_: seen.add(torch.backends.cudnn.conv.fp32_precision))
    data = model.compress(photo(64, 64))
    with torch.autocast("cpu"):
        assert model.compress(photo(64, 64)) == data
        hasty = model.decode(data).rgb
    assert (hasty == model.decode(data).rgb).all() and seen == {"ieee"}
