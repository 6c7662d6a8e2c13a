import re

import pytest
from support import ROOT, ffmpeg, photo, python, save

QUICKER = """
import runpy, sys
from proxiqa.proxies import loss, networks

loss.load_proxy = lambda *_: networks.BandProxy(warmup=25, probes=2, every=2)
del sys.argv[0]
runpy.run_path(sys.argv[0])
"""


def test_restoration_raises_the_true_score_of_held_out_photos_and_spoils_no_other():
    said = python("-c", QUICKER, ROOT / "examples/restoration.py", 70, fresh=False).stdout
    neg_before, other_before, neg, other = map(float, re.findall(r": (\S+)", said))
    assert neg > neg_before + 1 and other > other_before - 1


@pytest.mark.slow
def test_video_restoration_raises_the_true_score_of_a_clip(tmp_path):
    still, clips = save(tmp_path / "a.png", photo(340, 250)), tmp_path / "clips"
    clips.mkdir()
    ffmpeg("-loop", 1, "-i", still, "-vf", "crop=320:240:2*n:n", "-frames", 4, clips / "a.mkv")
    said = python(ROOT / "examples/video_restoration.py", clips, clips, 12, fresh=False).stdout
    damaged, _, restored = map(float, re.findall(r"VMAF NEG (\S+),", said))
    assert restored > damaged + 0.5


def test_compressais_loop_lowers_its_loss(train, tmp_path):
    save(tmp_path / "train/a.png", photo(128, 128))
    said = python(ROOT / "examples/compressai_loop.py", tmp_path, 6, cwd=tmp_path).stdout
    losses = list(map(float, re.findall(r"loss ([\d.]+)", said)))
    assert len(losses) == 6 and losses[-1] < losses[0]
    sizes = ["codec=bmshj", "codec.channels=128", "codec.latent_channels=192"]
    train(*sizes, f"codec.weights={tmp_path}/hyperprior.pth", "metric=mse", "steps=1", "data.val_images=0", codec=None)
