"""Labelling 8 crops of 128×128: one FFmpeg process that stays alive, against one a patch on PNG files."""

import json
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from common import side_by_side
from PIL import Image

from proxiqa import load_metric
from proxiqa.data.module import ImageData
from proxiqa.io import ffmpeg
from proxiqa.io.images import to_pixels
from proxiqa.proxies.distortions import jpeg

reference = ImageData("sample", 128).sample(8)
distorted = jpeg(reference, 20)
vmaf = load_metric("vmaf")
program = ffmpeg.executable()


def patch_by_patch() -> list[float]:
    scores = []
    graph = "[0]format=yuv444p[d];[1]format=yuv444p[r];[d][r]libvmaf=log_fmt=json:log_path=log.json"
    with TemporaryDirectory() as folder:
        for pair in zip(to_pixels(reference), to_pixels(distorted)):
            for name, rgb in zip("rd", pair):
                Image.fromarray(rgb).save(Path(folder, f"{name}.png"))
            words = [program, "-v", "error", "-i", "d.png", "-i", "r.png", "-lavfi", graph, "-f", "null", "-"]
            subprocess.run(words, cwd=folder, check=True)
            scores.append(json.loads(Path(folder, "log.json").read_text())["frames"][0]["metrics"]["vmaf"])
    return scores


for _ in range(2):  # the process is kept from the second batch on
    difference = max(abs(a - b) for a, b in zip(patch_by_patch(), vmaf(reference, distorted).tolist()))
times = side_by_side({"patches": patch_by_patch, "batch": lambda: vmaf(reference, distorted)}, 20)
print(f"a process a patch {times['patches'] * 1000:.0f} ms, one process {times['batch'] * 1000:.0f} ms")
print(f"{times['patches'] / times['batch']:.1f}× as fast; the scores differ by at most {difference:.4f}")
