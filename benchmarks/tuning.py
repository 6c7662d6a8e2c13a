"""The time and the peak memory of one tuned file, FFmpeg's included.

python benchmarks/tuning.py PHOTO FORMAT [OPTION ...]
"""

import contextlib
import sys
import time
from tempfile import TemporaryDirectory

import psutil

photo, format, *options = sys.argv[1:]
with TemporaryDirectory() as folder:
    start, peak, own = time.monotonic(), 0, 0
    process = psutil.Popen([sys.executable, "-m", "proxiqa", "compress", photo, f"{folder}/a.{format}", *options])
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            sizes = [each.memory_full_info().pss for each in (process, *process.children(recursive=True))]
            peak, own = max(peak, sum(sizes)), max(own, sizes[0])
        time.sleep(0.2)
print(f"{time.monotonic() - start:.0f} s; {peak / 1e6:.0f} MB, and {own / 1e6:.0f} MB without FFmpeg")
