import contextlib
import gc
import io
import os
import shutil
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import abridged
import pytest
import torch
from hypothesis import settings
from support import QUICK, ROOT, TINY_CODECS

from proxiqa.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_home(tmp_path_factory):
    """No test reads the user's W&B login or cache, or reports to anyone."""
    home = tmp_path_factory.mktemp("home")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("WANDB_", "XDG_", "NETRC"))}
    own = {
        "HF_HOME": os.environ.get("HF_HOME", str(Path.home() / ".cache/huggingface")),  # VGG16 is 550 MB
        "HOME": str(home),
        "PROXIQA_CACHE": str(home / "cache"),
        "WANDB_ERROR_REPORTING": "false",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(ROOT / "tests"),
    }
    torch.set_num_threads(1)
    gc.freeze()  # so that no collection walks through all that has been imported
    with mock.patch.dict(os.environ, {**kept, **own}, clear=True):
        yield


@pytest.fixture
def unabridged():
    """Runs check their crops, draw their plot and take their whole samples."""
    for patch in abridged.PATCHES:
        patch.stop()
    yield
    for patch in abridged.PATCHES:
        patch.start()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Whether the command failed with one error line that holds the words."""
        errors = [line for line in self.err.splitlines() if "error: " in line]
        assert self.status and len(errors) == 1 and all(word in errors[0] for word in words), self.err
        return True


def _run(*arguments, check=False):
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
        mock.patch.object(sys, "argv", ["proxiqa"]),
        pytest.raises(SystemExit) as ending,
    ):
        warnings.showwarning = lambda *warning: err.write(warnings.formatwarning(*warning[:4]))
        main([str(argument) for argument in arguments])
    assert not (check and ending.value.code), err.getvalue()
    return Outcome(ending.value.code, out.getvalue(), err.getvalue())


@pytest.fixture(scope="session")
def cli():
    """The command line, in this process."""
    return _run


@pytest.fixture
def train(tmp_path):
    """A short run of a tiny codec in `tmp_path / name`."""

    def run(*overrides, codec="bls", name="run", check=True):
        return _run("train", *TINY_CODECS.get(codec, ()), *QUICK, f"run_dir={tmp_path / name}", *overrides, check=check)

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The run folder of a briefly trained tiny codec."""

    @cache
    def folder(codec, *overrides):
        path = tmp_path_factory.mktemp(codec)
        settings = ["metric=mse", "steps=30", "optimizer.lr=5e-3", "lmbda=0.05", "data.val_images=0", f"run_dir={path}"]
        _run("train", *TINY_CODECS[codec], *QUICK, *settings, *overrides, check=True)
        return path

    return folder


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("there is no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """An offline tab of a phone's width. A script error, a dialog or a network request fails the test."""
    context = browser.new_context(viewport={"width": 375, "height": 740}, offline=True)
    tab, problems = context.new_page(), []
    tab.on("pageerror", lambda error: problems.append(error))
    tab.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    tab.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))
    yield tab
    context.close()
    assert not problems
