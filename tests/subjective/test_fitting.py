"""`subjective fit` for the regressions on features, and for the networks that `test_study.py` does not train."""

import json

import numpy as np
import pytest
import torch
from support import ffmpeg, photo, rows, save

from proxiqa import load_metric
from proxiqa.io.images import to_tensor
from proxiqa.metrics.fitted.recipes import recipe
from proxiqa.reports.tables import write_csv
from proxiqa.subjective.columns import Layout
from proxiqa.subjective.correlation import opinions
from proxiqa.subjective.feature_fitter import FeatureFitter
from proxiqa.subjective.fitting import assign_folds
from proxiqa.subjective.network_fitter import NetworkFitter, Training
from proxiqa.subjective.study import Study


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    """Two photos with three strengths of noise, which is their DMOS."""
    folder, random, table = tmp_path_factory.mktemp("noise"), np.random.default_rng(0), []
    for name in ("astronaut.png", "chelsea.png"):
        save(folder / name, rgb := photo(192, 96, name))
        for sigma in (2, 12, 30):
            save(folder / f"{sigma}-{name}", (rgb + random.normal(0, sigma, (96, 192, 1))).clip(0, 255).astype("uint8"))
            table.append([f"{sigma}-{name}", name, sigma])
    write_csv(folder / "sheet.csv", ["distorted", "reference", "dmos"], table)
    return folder / "sheet.csv"


def stimuli_of(sheet):
    study = Study(sheet, Layout(None, {}, None, ()))
    study.locate(None, None, False, None)
    return study.stimuli


def test_retrained_vmaf_is_a_model_for_ffmpeg_too(cli, sheet, tmp_path):
    outcome = cli("subjective", "fit", sheet, "--network", "vmaf", "--folds", 2, "--steps", 5, "--out", tmp_path)
    assert not outcome.status and "ignores --steps" in outcome.err
    assert float(rows(tmp_path / "correlations.csv")[0]["srocc"]) > 0.8
    pair = [sheet.with_name(name) for name in ("30-chelsea.png", "chelsea.png")]
    graph = "[0]format=yuv444p[a];[1]format=yuv444p[b];[a][b]libvmaf=model=path=metric.json"
    said = ffmpeg("-i", pair[0], "-i", pair[1], "-lavfi", graph, "-f", "null", "-", cwd=tmp_path)
    expected = float(said.partition("VMAF score: ")[2].split()[0])
    for path in (tmp_path / "metric.safetensors", tmp_path / "metric.json"):
        (row,) = json.loads(cli("score", *pair[::-1], "--metric", path, "--json", check=True).out)
        assert row["vmaf_fitted"] == pytest.approx(expected, abs=1e-3) and not load_metric(path).higher_is_better


@pytest.mark.parametrize("network", ["brisque", "niqe", "bliinds2"])
def test_held_out_scores_follow_the_noise_and_owe_nothing_to_their_own_fold(sheet, network):
    stimuli = stimuli_of(sheet)
    fitter, folds = FeatureFitter(recipe(network)[0], "cpu", stimuli, network, True), assign_folds(stimuli, 2, 0)
    scores = fitter.held_out_scores(folds)
    assert scores[2] > scores[0] and scores[5] > scores[3]
    other = FeatureFitter(recipe(network)[0], "cpu", stimuli[3:], network, True).fit(np.arange(3), "the other photo")
    assert other(*map(to_tensor, stimuli[1].read())).item() == pytest.approx(scores[1], rel=1e-4)


@pytest.mark.parametrize(("network", "width", "steps"), [("radn", 2, 25), ("pieapp", 2, 25), ("biecon", 4, 60)])
def test_a_network_learns_the_strength_of_noise(sheet, network, width, steps):
    stimuli, training = stimuli_of(sheet), Training(width, steps, 4, 64 if network == "pieapp" else 32, 0.01)
    metric = NetworkFitter(recipe(network)[0], training, stimuli, network, True).fit(np.arange(6), "all")
    scores = torch.cat([metric(*map(to_tensor, each.read())) for each in stimuli])
    assert np.corrcoef(scores, opinions(stimuli))[0, 1] > 0.7


def test_a_picture_that_a_model_cannot_score_is_named(cli, tmp_path):
    for name, side in (("flat", 96), ("small", 64)):
        paths = [save(tmp_path / f"{name}{number}.png", np.zeros((side, side, 3), "uint8")) for number in range(2)]
        write_csv(tmp_path / "in.csv", ["distorted", "reference", "mos"], [[path, path, 1] for path in paths])
        command = ["subjective", "fit", tmp_path / "in.csv", "--network", "niqe", "--folds", 2, "--higher-is-better"]
        assert cli(*command, "--out", tmp_path / "out").refused(f"{name}0.png", "detail" if side == 96 else "96 pixels")
    assert not (tmp_path / "out").exists()
