"""Train a small network that restores the luma of enlarged H.264 video, for MSE and for VMAF NEG with real motion.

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
RAW = ["-f", "rawvideo", "-pix_fmt", "yuv420p"]


def ffmpeg(*words: str, data: bytes | None = None) -> bytes:
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *words, "-"]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


def with_damage(path: Path) -> Tensor:
    """2×T×1×H×W luma: the start of a video, and what is left of it after H.264 at half its size."""
    size = f"{WIDTH}x{HEIGHT}"
    original = ffmpeg("-i", f"file:{path}", "-frames", str(FRAMES), "-s", size, *RAW)
    coded = ffmpeg(*RAW, "-s", size, "-i", "-", "-vf", "scale=iw/2:ih/2", "-crf", "31", "-f", "h264", data=original)
    both = np.frombuffer(original + ffmpeg("-i", "-", "-s", size, *RAW, data=coded), np.uint8)
    return torch.tensor(both.reshape(2, -1, 1, HEIGHT * 3 // 2, WIDTH)[..., :HEIGHT, :]) / 255


def crop(pair: Tensor) -> Tensor:
    start, top, left = (
        np.random.randint(pair.shape[axis] - size + 1) for axis, size in ((1, CLIP), (3, CROP), (4, CROP))
    )
    return pair[:, start : start + CLIP, :, top : top + CROP, left : left + CROP]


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
    first, middle, last = (nn.Conv2d(*sizes, padding="same") for sizes in ((3, 16, 5), (16, 16, 3), (16, 1, 5)))
    network = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), last)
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


training, held_out = ([with_damage(path) for path in sorted(Path(folder).iterdir())] for folder in sys.argv[1:3])
steps = int(sys.argv[3]) if len(sys.argv) > 3 else 800
loss = proxiqa.ProxyLoss("vmaf_neg", share=0.97)  # the term against flicker does most of a pixel term's work
report("damaged", None)
report("trained for MSE", train(F.mse_loss))
report("trained for VMAF NEG", train(vmaf_neg))
