"""JPEG at 8 points by PSNR and VMAF: the whole ``evaluate`` command, against one FFmpeg process a pair.

python benchmarks/evaluation.py KODAK_FOLDER
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import command
from PIL import Image

from proxiqa.evaluation.anchors import ANCHORS
from proxiqa.io import ffmpeg
from proxiqa.io.images import find_images

GRAPH = "[0]format=yuv444p[d];[1]format=yuv444p[r];[d][r]libvmaf"

with TemporaryDirectory() as folder:
    start = time.perf_counter()
    for path in find_images(Path(sys.argv[1])):
        image = Image.open(path)
        for quality in ANCHORS["jpeg"].settings:
            image.save(f"{folder}/a.jpg", quality=quality, optimize=True)
            decoded = Image.open(f"{folder}/a.jpg")
            decoded.save(f"{folder}/a.png", compress_level=1)
            np.log10(np.square(np.asarray(decoded, np.float32) - np.asarray(image)).mean())
            words = ["-v", "error", "-i", f"{folder}/a.png", "-i", path, "-lavfi", GRAPH, "-f", "null", "-"]
            subprocess.run([ffmpeg.executable(), *words], check=True)
    plain = time.perf_counter() - start

    arguments = ["evaluate", sys.argv[1], "--anchor", "jpeg", "--metric", "psnr,vmaf", "--cache", f"{folder}/cache"]
    (first, peak), (again, _) = (command(*arguments, "--out", f"{folder}/out") for _ in range(2))
print(
    f"a process a pair {plain:.1f} s; "
    f"proxiqa evaluate {first:.1f} s ({plain / first:.1f}× as fast, {peak:.0f} MB); cached {again:.1f} s"
)
