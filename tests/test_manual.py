"""The commands and snippets of the manual, from the Markdown itself, on small stand-in data.

The blocks of a page run in order in one folder. Only the runs and the curves are shortened. What needs a
cluster is composed.
"""

import ast
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch
from compressai.models import FactorizedPrior
from support import CASES, ROOT, photo, save

import proxiqa
from proxiqa.evaluation.anchors import ANCHORS
from proxiqa.io import ffmpeg
from proxiqa.io.images import decode, encode, to_tensor
from proxiqa.reports.tables import write_csv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "data/README.md", ROOT / "CHANGELOG.md"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHORT = ["steps=1", "++proxy.warmup=0", "++proxy.pretrain=0", "data.batch_size=1", "data.val_images=1"]
SHORT += ["report=false", "compile=false", f"data.val_root={CASES / 'validation'}"]
SHORTER = {
    "subjective fit": ["--steps", 1, "--width", 4],
    "subjective stimuli": ["--bpp", "0.5,2"],
}
QUICK = ("README", "api", "coding", "loss", "metrics", "video")
PHOTOS = ("astronaut.png", "coffee.png", "chelsea.png", "ihc.png")


def stand_ins(folder, trained):
    """What the manual takes for granted that a reader has."""
    rgb = photo(216, 176)
    for name in ("photo.jpg", "photo.png", "original.png", "originals/a.png", "photos/a.png", "data/kodak/a.png"):
        save(folder / name, rgb)
    for name in ("decoded.png", "decoded/a.png"):
        save(folder / "stand-ins" / name, decode(encode(rgb, "JPEG", quality=30)))
    for part in ("photos", "cid22-train", "imagenet/train/n01", "clic-train", "screens-train"):
        for number, name in enumerate(PHOTOS):
            save(folder / f"data/{part}/{number}.png", photo(256, 256, name))
    save(folder / "data/gb82/photos/a.png", rgb)
    for number, name in enumerate(PHOTOS):
        save(folder / f"references/{number}.png", photo(64, 64, name))
    for number, codec in enumerate(("bls", "bmshj")):
        shutil.copytree(trained(codec), folder / f"lightning_logs/my-sweep/{number}")
    shutil.copytree(trained("bls"), folder / "lightning_logs/2026-01-31_12-00-00")
    for name in ("low", "high"):
        torch.save({"state_dict": FactorizedPrior(8, 8).state_dict()}, folder / f"{name}.pth.tar")
    (folder / "vtm.json").write_text('{"name": "VTM", "results": {"bpp": [0.2, 1], "psnr-rgb": [29, 37]}}')
    (folder / "hm.json").write_text('{"name": "HM", "results": {"bpp": [0.2, 1], "psnr-rgb": [28, 36]}}')
    video = [ffmpeg.executable(), "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=64x64:d=0.5", folder / "video.mp4"]
    subprocess.run([*video, folder / "reference.y4m", folder / "reference.yuv"], check=True)
    random = np.random.default_rng(0)
    pairs = np.sort([random.permutation(4)[:2] for _ in range(400)]).reshape(-1, 2, 2)
    judgements = [
        ["a", *one, "a", *two, int(np.ptp(two) - np.ptp(one) + random.normal(0, 2) > 0)] for one, two in pairs
    ]
    header = ["content_1", "level_1a", "level_1b", "content_2", "level_2a", "level_2b", "second_differs_more"]
    write_csv(folder / "quadruplets.csv", header, judgements)
    write_csv(folder / "sheet.csv", ["clip", "Note", "mine"], ([number, number, number**2] for number in range(6)))


def observers(study):
    """The ratings that people would save from the study's page; here they follow the rate."""
    stimuli = [line.split(",") for line in (study / "manifest.csv").read_text().splitlines()[1:]]
    for name in "ab":
        ratings = ([name, stimulus, reference, 10 * float(bpp)] for stimulus, reference, _, _, bpp, _ in stimuli)
        write_csv(study.parent / f"ratings-{name}.csv", ["observer", "stimulus", "reference", "score"], ratings)
        answers = (
            [one[0], other[0], "left" if float(one[4]) > float(other[4]) else "right", one[1]]
            for one, other in combinations(stimuli, 2)
            if one[1] == other[1]
        )
        write_csv(study.parent / f"answers-{name}.csv", ["left", "right", "choice", "reference"], answers)


def run_command(cli, words, folder):
    if words[0] in ("srun", "torchrun"):
        cli("train", *words[words.index("train.py") + 1 :], "--cfg", "job", check=True)
    elif words[0] == "make":
        recipe = subprocess.run(
            [*words, "ARGS=", "--dry-run", "--no-print-directory"], cwd=ROOT, capture_output=True, text=True, check=True
        ).stdout
        if words[1] == "train":
            run_command(cli, ["python", *shlex.split(recipe.splitlines()[-1])[1:]], folder)
    elif words[:2] == ["python", "train.py"]:
        if "trainer=ddp" in words or "experiment=standard-" in " ".join(words):  # training/test_scale.py runs DDP
            cli(
                "train",
                *(word.partition(",")[0] for word in words[2:] if word != "--multirun"),
                "--cfg",
                "job",
                check=True,
            )
        elif any(word.startswith("resume=l") for word in words):
            cli("train", *words[2:], check=True)
        else:
            tiny = ["codec.channels=8"] if {"codec=bls", "codec=bmshj", "experiment=paper"} & {*words} else []
            tiny += ["lmbda=0.01"] if "experiment=paper" in words else []
            cli("train", *(word for word in words[2:] if not word.startswith("steps=")), *SHORT, *tiny, check=True)
    elif words[0] == "proxiqa":
        given = [str(each) for word in words[1:] for each in (sorted(folder.glob(word)) if "*" in word else [word])]
        tuned = given[0] == "compress" and {"--metric", "--sensitivity"} & {*given}
        cli(*given, *(["--effort", 1] if tuned else SHORTER.get(" ".join(given[:2]), [])), check=True)
        if given[:2] == ["subjective", "stimuli"]:
            observers(folder / given[-1])
    else:
        pytest.fail(f"nothing tests {words}")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert target.exists() and (
            not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles]
        ), link


def blocks_of(page):
    return [block for block in BLOCK.findall(page.read_text()) if block[0]]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[] if page.stem in QUICK else pytest.mark.slow) for page in PAGES if blocks_of(page)],
    ids=name_of,
)
def test_a_page_works_as_it_is_written(page, cli, trained, tmp_path, monkeypatch):
    if "cjxl" in page.read_text() and not shutil.which("cjxl"):
        pytest.skip("libjxl's cjxl is not on the PATH")
    stand_ins(tmp_path, trained)
    if page.name == "metrics.md":
        shutil.copytree(tmp_path / "stand-ins", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("proxiqa.evaluation.coders._QUALITIES", (20, 80))
    for anchor in ANCHORS.values():
        monkeypatch.setattr(anchor, "settings", anchor.settings[1::5])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)  # as activating .venv does
    reference, network = to_tensor(photo(64, 64)), torch.nn.Conv2d(3, 3, 1)
    names = {"proxiqa": proxiqa, "torch": torch, "reference": reference, "distorted": reference * 0.9}
    names.update(loader=[reference] * 2, network=network, optimizer=torch.optim.Adam(network.parameters()))
    for language, block in blocks_of(page):
        file = re.match(r"# (\S+\.(?:py|yaml))\n", block)
        if file:
            (tmp_path / file[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file[1]).write_text(block)
        elif language == "python":
            exec(block, names)
        else:
            assert language == "sh", "a block of YAML must name its file in its first line, and a command must use it"
            for line in block.replace("\\\n", " ").splitlines():
                if words := shlex.split(line, comments=True):
                    run_command(cli, words, tmp_path)


@pytest.mark.parametrize("script", sorted((ROOT / "benchmarks").glob("*.py")), ids=lambda script: script.name)
def test_what_a_benchmark_imports_exists(script):
    for node in ast.walk(ast.parse(script.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("proxiqa"):
            module = importlib.import_module(node.module)
            assert all(hasattr(module, alias.name) for alias in node.names)
