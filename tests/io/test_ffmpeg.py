import subprocess
import time

import psutil
import pytest
import torch
from support import photo, save, script

from proxiqa import ProxiqaError, load_metric
from proxiqa.io.ffmpeg import executable
from proxiqa.io.files import atomic_file
from proxiqa.io.video import video_frames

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


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi", "a.y4m"])
def test_a_video_that_is_cut_off_is_reported(tmp_path, name):
    path = tmp_path / name
    source = ["-f", "lavfi", "-i", "testsrc2=s=64x48:d=2", "-pix_fmt", "yuv420p", "-movflags", "faststart"]
    subprocess.run([executable(), "-v", "error", *source, path], check=True)
    assert len(list(video_frames(path))) == 50
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ProxiqaError, match=r"cut off.*after \d+ frames"):
        list(video_frames(path))


def test_defaults_go_on_without_what_an_older_ffmpeg_lacks(cli, tmp_path, monkeypatch):
    older = f'''for word; do shift
set -- "$@" "$(printf %s "$word" | sed 's/vmaf_v1.0.16/vmaf_v9/; s/tune=iq/tune=new/')"; done
case "$*" in *-encoders*) "{executable()}" "$@" | grep -v libvvenc;; *) exec "{executable()}" "$@";; esac'''
    monkeypatch.setenv("PROXIQA_FFMPEG", str(script(tmp_path / "ffmpeg", older)))
    image = save(tmp_path / "images/a.png", photo(216, 80))
    evaluate = ["evaluate", image.parent, "--out", tmp_path / "out", "--anchor"]
    for command in (["score", image, image], [*evaluate, "jpeg,webp"]):
        outcome = cli(*command, check=True)
        assert "vmaf_v1 is left out" in outcome.err and "vmaf_neg" in outcome.out and "vmaf_v1" not in outcome.out
        assert cli(*command, "--metric", "vmaf_v1").refused("built without the model")
    assert cli(*evaluate, "vvc", "--metric", "psnr").refused("without libvvenc")
    assert cli(*evaluate, "avif-iq", "--metric", "psnr").refused("can make avif-iq")
