import socket
from concurrent.futures import ThreadPoolExecutor

import torch
from support import QUICK, ROOT, TINY_CODECS, of_kind, python, rows, wandb_runs

JOB = [
    *TINY_CODECS["lite"],
    *QUICK,
    "trainer=ddp",
    "trainer.accelerator=cpu",
    "metric=vmaf",
    "steps=4",
    "lag=1",
    "val_every=3",
]
JOB += ["proxy._target_=plugins.LinearProxy", "proxy.warmup=2"]


def check_ranks(folder, lmbda):
    first, second = (torch.load(folder / f"{lmbda}-{rank}.pt", weights_only=True) for rank in range(2))
    assert first["ranks"] == 2 and not torch.equal(first["batch"], second["batch"])
    assert {name.partition(".")[0] for name in first["weights"]} == {"codec", "proxy"}
    assert all(torch.equal(weight, second["weights"][name]) for name, weight in first["weights"].items())


def test_a_sweep_of_ddp_jobs(tmp_path):
    arguments = [
        ROOT / "train.py",
        "-m",
        *JOB,
        "trainer.devices=2",
        "logger=wandb",
        "lmbda=0.01,0.02",
        f"run_dir={tmp_path}/sweep",
    ]
    python(*arguments, env={"SPY": str(tmp_path)}, cwd=ROOT / "tests")
    for number, lmbda in enumerate((0.01, 0.02)):
        check_ranks(tmp_path, lmbda)
        assert [row["step"] for row in rows(tmp_path / f"sweep/{number}/metrics.csv")] == ["1", "2", "3", "4"]
    ids = [of_kind(records, "run")[0].run_id for records in wandb_runs(tmp_path)]
    assert len(ids) == len(set(ids)) == 2


def test_two_torchrun_nodes_of_which_only_the_first_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def node(rank):
        (tmp_path / f"node{rank}").mkdir()
        launcher = [
            "-m",
            "torch.distributed.run",
            "--nnodes=2",
            f"--node-rank={rank}",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
        environment = {
            "SPY": str(tmp_path),
            "PYTHONPATH": str(ROOT / "tests"),
            "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
        }
        python(*launcher, ROOT / "train.py", *JOB, env=environment, cwd=tmp_path / f"node{rank}")

    with ThreadPoolExecutor() as pool:
        list(pool.map(node, range(2)))
    check_ranks(tmp_path, 0.01)
    assert len(list(tmp_path.glob("node0/lightning_logs/*/model.safetensors"))) == 1
    assert not list((tmp_path / "node1").iterdir())
