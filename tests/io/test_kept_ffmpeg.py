from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from support import photo, script

from proxiqa import load_metric
from proxiqa.io.ffmpeg import executable
from proxiqa.io.images import to_tensor
from proxiqa.io.kept_ffmpeg import release
from proxiqa.proxies.distortions import jpeg


def kept():
    return [each for each in psutil.Process().children() if each.status() != "zombie" and "ivf" in each.cmdline()]


def pairs(name, width=65, height=48):
    """With the scores that each gets from a process of its own."""
    reference = to_tensor(photo(width, 4 * height).reshape(4, height, width, 3))
    distorted, metric = jpeg(reference, 15), load_metric(name)
    release()
    return metric, reference, distorted, torch.cat(list(map(metric, reference.split(1), distorted.split(1))))


@pytest.mark.parametrize(("name", "size"), [("vmaf_blend", ()), ("vif", ()), ("vmaf_v1", (217, 81))])
def test_one_process_scores_batch_after_batch_as_new_ones_do(name, size):
    metric, reference, distorted, expected = pairs(name, *size)
    seen = set()
    for chosen in ([0, 1], [3, 2, 1, 0], [2, 2, 0], [1, 3], [0, 2]):
        assert metric(reference[chosen], distorted[chosen]).tolist() == expected[chosen].tolist()
        seen.update(kept())
    release()
    assert len(seen) == 1 and not kept()


def test_threads_and_a_killed_process_change_no_score():
    metric, reference, distorted, expected = pairs("vmaf")
    with ThreadPoolExecutor(3) as pool:
        for _ in range(3):
            found = pool.map(lambda turn: metric(reference.roll(turn, 0), distorted.roll(turn, 0)), range(6))
            assert all(each.equal(expected.roll(turn)) for turn, each in enumerate(found))
            for process in kept():
                process.kill()


@pytest.mark.parametrize("fault", ["exit 1", "sleep 100"])
def test_an_ffmpeg_that_cannot_be_kept_is_tried_once(tmp_path, monkeypatch, fault):
    metric, reference, distorted, expected = pairs("vmaf")
    body = f'case "$*" in *ivf*) echo >> {tmp_path}/tries; {fault};; esac\nexec "{executable()}" "$@"'
    monkeypatch.setenv("PROXIQA_FFMPEG", str(script(tmp_path / "ffmpeg", body)))
    monkeypatch.setenv("PROXIQA_FFMPEG_TIMEOUT", "1.5")
    assert all(metric(reference, distorted).equal(expected) for _ in range(4))
    assert (tmp_path / "tries").read_text() == "\n"
