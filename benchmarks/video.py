"""`proxiqa score` on a 720p video of two lengths, beside FFmpeg's own libvmaf and psnr filters on as many threads."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from common import command

from proxiqa.io.ffmpeg import executable
from proxiqa.runtime.processes import cores


def ffmpeg(*words: object) -> float:
    start = perf_counter()
    subprocess.run([executable(), "-y", "-v", "error", *map(str, words)], check=True)
    return perf_counter() - start


with TemporaryDirectory() as folder:
    reference, distorted = Path(folder, "reference.y4m"), Path(folder, "distorted.mp4")
    for frames in (100, 1500):
        ffmpeg("-f", "lavfi", "-i", "testsrc2=s=1280x720", "-frames", frames, reference)
        ffmpeg("-i", reference, "-preset", "ultrafast", "-crf", 35, distorted)
        graph = f"[0][1]libvmaf=n_threads={cores()};[0][1]psnr"
        theirs = ffmpeg("-i", distorted, "-i", reference, "-lavfi", graph, "-f", "null", "-")
        ours, megabytes = command("score", reference, distorted)
        print(f"{frames} frames: {ours:.1f} s in {megabytes:.0f} MB; FFmpeg {theirs:.1f} s ({ours / theirs:.2f}×)")
