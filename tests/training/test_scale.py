import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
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


def spy(folder):
    return ["callbacks.spy._target_=plugins.Spy", f"callbacks.spy.folder={folder}"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def check_ranks(folder, lmbda):
    first, second = (torch.load(folder / f"{lmbda}-{rank}.pt", weights_only=True) for rank in range(2))
    assert first["ranks"] == 2 and not torch.equal(first["batch"], second["batch"])
    assert first["broadcasts"] == 0  # to read one, the host would wait for its GPU
    assert {name.partition(".")[0] for name in first["weights"]} == {"codec", "loss"}
    assert all(torch.equal(weight, second["weights"][name]) for name, weight in first["weights"].items())


@pytest.mark.slow
def test_a_sweep_of_ddp_jobs(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("proxiqa.training.launch._START_METHOD", "forkserver")  # which has done the imports
    sweep = ["-m", "trainer.devices=2", "logger=wandb", "lmbda=0.01,0.02", f"run_dir={tmp_path}/sweep"]
    cli("train", *JOB, *sweep, *spy(tmp_path), check=True)
    for number, lmbda in enumerate((0.01, 0.02)):
        check_ranks(tmp_path, lmbda)
        assert [row["step"] for row in rows(tmp_path / f"sweep/{number}/metrics.csv")] == ["1", "2", "3", "4"]
    ids = [of_kind(records, "run")[0].run_id for records in wandb_runs(tmp_path)]
    assert len(ids) == len(set(ids)) == 2


@pytest.mark.slow
def test_two_torchrun_nodes_of_which_only_the_first_writes(tmp_path):
    port = free_port()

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
            "PYTHONPATH": str(ROOT / "tests"),
            "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
        }
        python(
            *launcher,
            ROOT / "train.py",
            *JOB,
            "wait_for_labels=false",
            *spy(tmp_path),
            env=environment,
            cwd=tmp_path / f"node{rank}",
            fresh=False,
        )

    with ThreadPoolExecutor() as pool:
        list(pool.map(node, range(2)))
    check_ranks(tmp_path, 0.01)
    assert len(list(tmp_path.glob("node0/lightning_logs/*/model.safetensors"))) == 1
    assert not list((tmp_path / "node1").iterdir())


def test_slurm_preempts_one_rank_and_the_requeued_job_goes_on(tmp_path):
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another run; Lightning's own handling of SLURM would load it")
    doomed = ["proxy._target_=plugins.Doomed", "proxy.warmup=0", "data.workers=1", "val_every=9", *spy(tmp_path)]
    job = [ROOT / "train.py", *JOB, *doomed, "trainer.num_nodes=2", "trainer.devices=1", "run_dir=run", "resume=auto"]

    def srun(**of_second_rank):
        port = free_port()

        def task(rank):
            slurm = {"JOB_ID": 7, "JOB_NAME": "job", "NTASKS": 2, "NNODES": 2, "NTASKS_PER_NODE": 1, "LOCALID": 0}
            slurm.update(PROCID=rank, NODEID=rank, NODELIST="127.0.0.1")
            environment = {f"SLURM_{name}": str(value) for name, value in slurm.items()}
            environment.update(
                MASTER_PORT=str(port), PYTHONPATH=str(ROOT / "tests"), **(of_second_rank if rank else {})
            )
            environment["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
            return python(*job, env=environment, cwd=tmp_path, check=False)

        with ThreadPoolExecutor() as pool:
            return list(pool.map(task, range(2)))

    ranks = srun(DOOM="2", DOOM_SIGNAL=str(signal.SIGTERM.value))
    assert all(rank.returncode == 1 and "terminated at step 2" in rank.stderr for rank in ranks), ranks
    assert torch.load(tmp_path / "run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 2
    ranks = srun()
    assert not any(rank.returncode for rank in ranks) and "from step 2" in ranks[0].stderr, ranks
    check_ranks(tmp_path, 0.01)
    assert [row["step"] for row in rows(tmp_path / "run/metrics.csv")] == ["1", "2", "3", "4"]
