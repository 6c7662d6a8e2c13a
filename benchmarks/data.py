"""Start-up time and memory of the DataModule on a million files in ImageNet's layout, which are links to one photo."""

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from PIL import Image

from proxiqa.data.module import ImageData

with TemporaryDirectory() as root:
    for number in range(1000):
        folder = Path(root, "train", f"n{number:08}")
        folder.mkdir(parents=True)
        Image.effect_noise((300, 300), 20).save(first := folder / "first.JPEG")
        for copy in range(999):
            os.link(first, f"{folder}/{folder.name}_{copy}.JPEG")
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    data = ImageData("imagenet", 128, root)
    data.sample(8)
    seconds, grown = time.perf_counter() - start, psutil.Process().memory_info().rss - before
    print(f"{data.training_files} files: first batch after {seconds:.1f} s, with {grown / 1e6:.0f} MB more memory")
