import time

import psutil
import pytest
import torch
from support import script

from proxiqa import ProxiqaError, load_metric
from proxiqa.io.files import atomic_file

LISTS_LIBVMAF = 'case "$*" in *-filters*) echo " .. libvmaf VV->V"; exit;; esac\n'


@pytest.fixture
def score_with(tmp_path, monkeypatch):
    def score(body):
        monkeypatch.setenv("PROXIQA_FFMPEG", str(script(tmp_path / "ffmpeg", body)))
        return load_metric("vmaf")(*torch.zeros(2, 1, 3, 64, 64))

    return score


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("echo psnr vmafmotion", "without libvmaf"),
        (LISTS_LIBVMAF + "kill -SEGV $$", "killed by signal 11"),
        (LISTS_LIBVMAF + "echo out of luck >&2; exit 3", "status 3: out of luck"),
        (LISTS_LIBVMAF, "no readable scores"),
    ],
)
def test_a_faulty_ffmpeg_is_named(score_with, body, message):
    with pytest.raises(ProxiqaError, match=message):
        score_with(body)


def test_a_hung_ffmpeg_is_stopped_with_its_children(score_with, tmp_path, monkeypatch):
    monkeypatch.setenv("PROXIQA_FFMPEG_TIMEOUT", "1")
    with pytest.raises(ProxiqaError, match="no answer in 1 s"):
        score_with(LISTS_LIBVMAF + f"sleep 100 & echo $! > {tmp_path}/pid; wait")
    time.sleep(0.2)
    pid = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_missing_ffmpeg_is_named(monkeypatch):
    monkeypatch.setenv("PROXIQA_FFMPEG", "no-such-program")
    with pytest.raises(ProxiqaError, match="no-such-program"):
        load_metric("vmaf")(*torch.zeros(2, 1, 3, 64, 64))


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "a") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
