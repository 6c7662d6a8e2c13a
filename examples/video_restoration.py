"""Train a small network that restores the luma of enlarged H.264 video, for MSE and for VMAF NEG.

python examples/video_restoration.py TRAINING_FOLDER HELD_OUT_FOLDER [STEPS]
"""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import proxiqa

WIDTH, HEIGHT, FRAMES, CLIP, CROP = 320, 240, 48, 4, 64
STEADINESS = 2000  # the weight of flicker; one unit of the loss is worth about 0.001 of MSE
# Training clips are also seen through a slow and a fast pan, or a network that has seen mostly still cameras flickers.
PAN = "crop=iw*.7:ih*.7:(iw-ow)*(1+sin(n/{}))/2:(ih-oh)*(1+cos(n/{}))/2"
VIEWS = "null", PAN.format(17, 23), PAN.format(4, 5)
RAW = ["-f", "rawvideo", "-pix_fmt", "yuv420p"]


def ffmpeg(*words: str, data: bytes | None = None) -> bytes:
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *words, "-"]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


def with_damage(path: Path, view: str = "null") -> Tensor:
    """2×T×1×H×W luma: the start of a video, and what is left of it after H.264 at a quarter of its size."""
    size = f"{WIDTH}x{HEIGHT}"
    original = ffmpeg("-i", f"file:{path}", "-frames", str(FRAMES), "-vf", view, "-s", size, *RAW)
    coded = ffmpeg(*RAW, "-s", size, "-i", "-", "-vf", "scale=iw/4:ih/4", "-crf", "21", "-f", "h264", data=original)
    both = np.frombuffer(original + ffmpeg("-i", "-", "-s", size, *RAW, data=coded), np.uint8)
    return torch.tensor(both.reshape(2, -1, 1, HEIGHT * 3 // 2, WIDTH)[..., :HEIGHT, :]) / 255


def crop(pair: Tensor) -> Tensor:
    start, top, left = (
        np.random.randint(pair.shape[axis] - size + 1) for axis, size in ((1, CLIP), (3, CROP), (4, CROP))
    )
    pair = pair[:, start : start + CLIP, :, top : top + CROP, left : left + CROP]
    for change in (lambda clips: clips.flip(-1), lambda clips: clips.mT, lambda clips: 1 - clips):
        if np.random.rand() < 0.5:
            pair = change(pair)
    return pair


def restore(network: nn.Module, clips: Tensor) -> Tensor:
    """Each frame of N×T×1×H×W, from itself and its two neighbours."""
    padded = torch.cat([clips[:, :1], clips, clips[:, -1:]], dim=1)
    frames = torch.cat([padded[:, :-2], clips, padded[:, 2:]], dim=2).flatten(0, 1)
    details = frames - F.avg_pool2d(frames, 9, 1, 4, count_include_pad=False)
    return clips + network(8 * details).view(clips.shape) / 8


def flicker(reference: Tensor, restored: Tensor) -> Tensor:
    """The mean square of the error's change from frame to frame."""
    return (restored - reference).diff(dim=1).square().mean()


def vmaf_neg(reference: Tensor, restored: Tensor) -> Tensor:
    loss.update(reference, restored)
    return loss(reference, restored).mean() + STEADINESS * flicker(reference, restored)


def train(objective: Callable[[Tensor, Tensor], Tensor]) -> nn.Module:
    torch.manual_seed(0)
    np.random.seed(0)
    first = nn.Conv2d(3, 24, 6, stride=2, padding=2)
    second, third, last = (nn.Conv2d(24, channels, 3, padding=1) for channels in (24, 24, 4))
    network = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), third, nn.ReLU(), last, nn.PixelShuffle(2))
    for weights in last.parameters():
        nn.init.zeros_(weights)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, steps)
    for _ in range(steps):
        reference, damaged = torch.stack([crop(training[at]) for at in np.random.choice(len(training), 4)], dim=1)
        optimizer.zero_grad()
        objective(reference, restore(network, damaged)).backward()
        optimizer.step()
        schedule.step()
    return network


@torch.no_grad()
def report(name: str, network: nn.Module | None) -> None:
    pairs = [(pair[:1], restore(network, pair[1:]).clamp(0, 1) if network else pair[1:]) for pair in held_out]
    neg, psnr = (np.mean([proxiqa.load_metric(each)(*pair) for pair in pairs]) for each in ("vmaf_neg", "psnr_y"))
    unsteady = 255 * np.mean([flicker(*pair).sqrt() for pair in pairs])
    print(f"{name}: VMAF NEG {neg:.2f}, PSNR {psnr:.2f} dB, flicker {unsteady:.3f}")


training = [with_damage(path, view) for path in sorted(Path(sys.argv[1]).iterdir()) for view in VIEWS]
held_out = [with_damage(path) for path in sorted(Path(sys.argv[2]).iterdir())]
steps = int(sys.argv[3]) if len(sys.argv) > 3 else 800
# VMAF NEG has a gradient of its own, and the term against flicker does most of a pixel term's work.
loss = proxiqa.ProxyLoss("vmaf_neg", proxy="direct", share=0.98)
report("damaged", None)
report("trained for MSE", train(lambda reference, restored: 1000 * F.mse_loss(restored, reference)))
report("trained for VMAF NEG", train(vmaf_neg))
