"""Coding speed against CompressAI, the cost of exact arithmetic, and large pictures.

python benchmarks/coding.py KODAK_IMAGE MODEL...
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from common import command, side_by_side
from compressai.models import ScaleHyperprior

from proxiqa import load_model
from proxiqa.io.images import Picture, read_picture, to_tensor, write_picture

CONTAINER_BYTES = 27


@torch.no_grad()
def compare(name: str, picture: Picture) -> None:
    model, images = load_model(name), to_tensor(picture.rgb).contiguous()
    # The same network if it is CompressAI's, and otherwise the smaller size of its bmshj2018-hyperprior.
    own = getattr(load_model(name).codec, "network", None)
    theirs = (own or ScaleHyperprior(128, 192)).eval().to(memory_format=torch.contiguous_format)
    theirs.update(force=True)
    data, coded = model.compress(picture), theirs.compress(images)
    contenders = {
        "encode": lambda: model.compress(picture),
        "their encode": lambda: theirs.compress(images),
        "decode": lambda: model.decompress(data),
        "their decode": lambda: theirs.decompress(**coded),
    }
    times = side_by_side(contenders, 5)
    print(f"{name} ({model.codec.architecture}) against CompressAI's {'own coding' if own else 'bmshj2018-hyperprior'}")
    for side in ("encode", "decode"):
        ours, other = times[side] * 1000, times[f"their {side}"] * 1000
        print(f"  {side}: {ours:.0f} ms against {other:.0f} ms ({other / ours:.1f}× as fast)")
    estimate = model.codec(images, torch.tensor([50.0])).bits.item() / 8
    print(f"  stream: {100 * ((len(data) - CONTAINER_BYTES) / estimate - 1):+.2f} % on the floating-point estimate")


def large(name: str, picture: Picture) -> None:
    for width, height in ((3000, 2000), (6000, 4000)):
        with TemporaryDirectory() as folder:
            source, coded, decoded = (Path(folder, file) for file in ("in.ppm", "a.pxq", "out.ppm"))
            padding = ((0, height - picture.rgb.shape[0]), (0, width - picture.rgb.shape[1]), (0, 0))
            write_picture(source, Picture(np.pad(picture.rgb, padding, mode="symmetric")))
            runs = [
                command("compress", source, coded, "--model", name),
                command("decompress", coded, decoded, "--model", name),
            ]
        print(
            f"  {width}×{height}: "
            + ", ".join(f"{side} {run[0]:.1f} s in {run[1]:.0f} MB" for side, run in zip(("encode", "decode"), runs))
        )


print(f"proxiqa --help: {side_by_side({'help': lambda: command('--help')}, 5)['help'] * 1000:.0f} ms")
image = read_picture(Path(sys.argv[1]))
for argument in sys.argv[2:]:
    compare(argument, image)
    large(argument, image)
