"""What the tests share."""

import csv
import json
import os
import struct
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from forking import run_forked
from PIL import Image

from proxiqa.io.ffmpeg import executable

ROOT = Path(__file__).parents[1]
FIXTURES = Path(__file__).parent / "fixtures"
SHIPPED = ["lite-mse", "lite-vmaf", "lite-vmaf-v1", "standard-mse", "standard-perceptual", "standard-vmaf"]
CASES = Path(__file__).parent / "cases"
_SAMPLES = Path(find_spec("skimage").origin).parent / "data"

TINY_CODECS = {
    "bls": ["codec=bls", "codec.channels=8", "codec.start=random"],
    "bmshj": ["codec=bmshj", "codec.channels=8", "codec.start=random"],
    "lite": ["codec=lite", "+codec.groups=[4,8]", "+codec.hidden=8", "+codec.context=8", "+codec.hyper=4"],
    "standard": [
        "codec=standard",
        "+codec.groups=[3,9]",
        "+codec.context=8",
        *(f"+codec.{stage}=[8,8,1]" for stage in ("encoder_4", "encoder_8", "decoder_8", "decoder_4")),
    ],
    "mbt2018-mean": ["codec=mbt2018-mean", "codec.N=8", "codec.M=8"],
    "cheng2020": ["codec=cheng2020", "codec.N=6"],
}
QUICK = ["logger=csv", "data.crop=64", "data.batch_size=2", "data.val_images=1", "trainer.threads=1", "report=false"]
QUICK += [f"data.val_root={CASES / 'validation'}"]
SCORES = ["train/bpp", "train/true_mean", "train/true_std", "train/proxy_mean", "train/proxy_std"]
OTHER_MACHINE = {"ONEDNN_MAX_CPU_ISA": "SSE41", "ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}


def reference_data(name):
    """A file of the public reference data, which is not part of the repository."""
    path = Path(os.environ.get("PROXIQA_TEST_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        pytest.skip(f"the reference data has no {name}; PROXIQA_TEST_DATA names its folder")
    return path


def photo(width=256, height=256, name="astronaut.png"):
    return np.array(Image.open(_SAMPLES / name).convert("RGB"))[20 : 20 + height, 60 : 60 + width]


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)
    return path


def ffmpeg(*words, **options):
    """What FFmpeg says when it is run by itself."""
    command = [executable(), "-y", "-filter_complex_threads", "1", *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stderr


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(folder, name):
    return [float(row[name]) for row in rows(folder / "metrics.csv") if row[name]]


def checkpoint(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)


def python(*arguments, env=None, check=True, cwd=".", fresh=None):
    """Run Python in a process of its own.

    A script is forked with torch and Lightning imported, to save seconds; `-c` and `-m` get a `fresh` interpreter.
    Only a fresh one shows what is imported, or heeds the variables that a library reads as it loads.
    """
    words, environment = list(map(str, arguments)), {**os.environ, **(env or {})}
    if words[0].startswith("-") if fresh is None else fresh:
        command = [sys.executable, *words]
        done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=300)
    else:
        done = run_forked(words, environment, Path(cwd).resolve(), timeout=300)
    assert not (check and done.returncode), done.stderr
    return done


def wandb_runs(folder):
    """The records of each offline W&B run below a folder, read from its LevelDB-style log."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # its service may still be writing when a run has finished
    runs = []
    for path in sorted(folder.glob("**/offline-run-*/*.wandb")):
        data, at, pieces, records = path.read_bytes(), 7, b"", []
        while at + 7 <= len(data):
            if -at % 32768 < 7:
                at += -at % 32768
            length, kind = struct.unpack_from("<HB", data, at + 4)
            pieces, at = pieces + data[at + 7 : at + 7 + length], at + 7 + length
            if kind in (1, 4):  # a whole record, or its last piece
                records.append(Record.FromString(pieces))
                pieces = b""
        runs.append(records)
    return runs


def of_kind(records, kind):
    return [getattr(record, kind) for record in records if record.HasField(kind)]


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}
