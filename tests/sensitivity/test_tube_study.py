"""From tubes, through the choice of some and the page, to the table. The answers are model-labelled by the MSE."""

import io
import shutil
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats
from support import ffmpeg, photo, rows, save

from proxiqa import load_metric
from proxiqa.io.images import to_tensor
from proxiqa.reports.tables import write_csv
from proxiqa.sensitivity.clustering import representatives
from proxiqa.sensitivity.curves import read_tubes
from proxiqa.sensitivity.responses import responses
from proxiqa.subjective.quadruplets import design

QUADRUPLET = ["content_1", "level_1a", "level_1b", "content_2", "level_2a", "level_2b", "second_differs_more"]
FULL_REFERENCE = ["psnr_y", "psnr_cb", "psnr_cr", "ssim", "vif", "dlm", "vmaf", "vmaf_retrained", "lpips", "dists"]


@pytest.fixture(scope="module")
def stills(cli, tmp_path_factory):
    """Five of eight tubes are chosen. One photo is grey, so the PSNR of its chroma is infinite."""
    folder = tmp_path_factory.mktemp("stills")
    save(folder / "in/-grey é.png", photo(128, 128, "camera.png"))
    save(folder / "in/colour.png", photo(128, 128, "chelsea.png"))
    cli("sensitivity", "tubes", folder / "in", "--quantizers", "35,60", "--choose", 5, "--out", folder, check=True)
    return folder


@pytest.fixture(scope="module")
def clips(cli, tmp_path_factory):
    """Six tubes, no two of whose frames are alike."""
    folder = tmp_path_factory.mktemp("clips")
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=192x128,noise=alls=9:allf=t", "-frames", 12, folder / "a.y4m")
    cli("sensitivity", "tubes", folder / "a.y4m", "--quantizers", "35,60", "--out", folder, check=True)
    return folder


def begin(page, folder):
    page.goto((folder / "judge.html").as_uri())
    page.fill("#observer", "=Zoë")
    page.click("#start button")
    page.wait_for_selector("#choose-left:enabled")


def test_rare_kinds_get_a_representative_as_common_ones_do():
    sizes = [300, 40, 5, 1]
    kinds = np.repeat(range(4), sizes)
    points = 30 * np.eye(4)[kinds] + np.random.default_rng(0).normal(size=(len(kinds), 4))
    chosen = representatives(points, 4)
    assert kinds[list(chosen)].tolist() == [0, 1, 2, 3] and list(chosen.values()) == sizes
    assert next(iter(chosen)) == np.linalg.norm(points[:300] - points[:300].mean(axis=0), axis=1).argmin()
    assert list(representatives(np.eye(2)[[0, 0, 0, 1]], 3).values()) == [3, 1]


def test_the_chosen_tubes_are_listed_with_their_responses(cli, stills, tmp_path):
    chosen, tubes = rows(stills / "chosen.csv"), {tube.content: tube for tube in read_tubes(stills)}
    assert len(chosen) == 5 and sum(int(row["stands_for"]) for row in chosen) == len(tubes) == 8
    for row in chosen:
        mse = tubes[row["content"].lstrip("'")].errors[2][0]
        assert float(row["psnr_y_2"]) == pytest.approx(10 * np.log10(255**2 / mse), abs=1e-3)
    folder = shutil.copytree(stills, tmp_path / "copy")
    assert cli("sensitivity", "choose", folder, 2).refused("--force")
    assert "fewer than 9" in cli("sensitivity", "choose", folder, 9, "--metric", "psnr_cb", "--force", check=True).err
    assert cli("sensitivity", "tubes", stills / "in", "--choose", 2, "--metric", "msssim", "--out", tmp_path).refused(
        "too small"
    )
    assert not (tmp_path / "tubes").exists()
    for names, cause in ((["stranger"], "line 2"), (list(tubes)[:1], "two or more tubes")):
        write_csv(folder / "chosen.csv", ["content"], zip(names))
        assert cli("sensitivity", "study", folder, "--out", tmp_path / "study").refused(cause)


@given(st.lists(st.integers(3, 7), min_size=2, max_size=9))
def test_the_quadruplets_determine_every_level_on_one_scale(counts):
    trials = design([range(count) for count in counts])
    signs = np.zeros((len(trials), len(counts), max(counts)))
    for row, trial in zip(signs, trials):
        for sign, (tube, low, high) in zip((-1, 1), trial):
            row[tube, [low, high]] += -sign, sign
    assert np.linalg.matrix_rank(signs[:, :, 1:].reshape(len(trials), -1)) == sum(counts) - len(counts)
    assert len(set(map(frozenset, trials))) == len(trials) and all(first != second for first, second in trials)


def test_the_pages_answers_go_through_mlds_to_the_whole_table(cli, stills, page, tmp_path):
    cli("sensitivity", "study", stills, "--out", tmp_path, check=True)
    assert cli("sensitivity", "study", stills, "--out", tmp_path).refused("already holds")
    tubes = {tube.content: tube for tube in read_tubes(stills)}
    by_pixels = {
        frames[0].tobytes(): (name, level, np.sqrt(tube.errors[level][0]) if level else 0)
        for name, tube in tubes.items()
        for level, frames in enumerate(tube.pixels())
    }

    def save_as(name):
        with page.expect_download() as download:
            page.click("#save")
        download.value.save_as(tmp_path / "answers" / name)

    page.add_init_script("const later = setTimeout; setTimeout = (then) => later(then)")
    begin(page, tmp_path)
    count, expected = page.evaluate("study.length"), []
    for trial in range(-4, count):
        if trial == 5:
            page.click("#choose-left")
            save_as("midway.csv")
            page.keyboard.press("Backspace")
            page.reload()
            assert page.inner_text("#progress") == f"Trial 6 of {count}"
        page.wait_for_function("!byId('choose-left').disabled")
        paths = page.evaluate("images.map(image => image.getAttribute('src'))")
        a, b, c, d = (by_pixels[Image.open(tmp_path / path).tobytes()] for path in paths)
        second = d[2] - c[2] > b[2] - a[2]
        page.keyboard.press("ArrowRight" if second else "ArrowLeft")
        expected.append([a[0], str(a[1]), str(b[1]), c[0], str(c[1]), str(d[1]), str(int(second))])
    save_as("final.csv")
    saved = [[row[key].lstrip("'") for key in QUADRUPLET] for row in rows(tmp_path / "answers/final.csv")]
    assert page.is_visible("#done") and saved == expected[4:]
    assert {row[0] == row[3] for row in saved} == {row[6] == "1" for row in saved} == {True, False}

    scale = tmp_path / "scale.csv"
    said = cli("subjective", "mlds", tmp_path / "answers", "--resamples", 3, "--out", scale, check=True).out
    assert f"10 levels from {count} judgements" in said
    cli("sensitivity", "fit", stills, "--curves", scale, "--out", tmp_path / "fit", check=True)
    results = {row["method"]: row for row in rows(tmp_path / "fit/results.csv")}
    assert list(results) == ["mse", "wpsnr", "xpsnr", "libaom", "raw", "lin", "exp", *FULL_REFERENCE]
    # The one held-out tube gets worse with its level, whichever way a metric runs.
    assert all(float(results[name]["krcc"]) == 1 for name in ("psnr_y", "ssim", "vif", "vmaf", "lpips", "dists"))


def test_an_observer_gets_a_random_sample_with_no_tube_twice_in_a_row(cli, clips, page, tmp_path):
    cli("sensitivity", "study", clips, "--trials", 4, "--out", tmp_path, check=True)
    begin(page, tmp_path)
    trials, orders = page.evaluate("[study.trials, Array.from({length: 200}, () => newSession('a').order.slice(3))]")
    assert {at for order in orders for at in order[1:]} == set(range(len(trials)))
    for order in orders:
        shown = [{tube for tube, *_ in trials[at]} for at in order]
        assert len(order[1:]) == len(set(order[1:])) == 4 and not any(a & b for a, b in pairwise(shown))
    assert page.evaluate("document.documentElement.scrollWidth") <= 375 and page.is_hidden("#more")


def test_four_tubes_play_in_step_and_pixel_for_pixel(cli, clips, browser, tmp_path):
    zoom, density, factor = 2, 2, 4
    cli("sensitivity", "study", clips, "--zoom", zoom, "--fps", 1, "--out", tmp_path, check=True)
    tubes = [tube.pixels().repeat(factor, axis=2).repeat(factor, axis=3) for tube in read_tubes(clips)]
    with browser.new_context(viewport={"width": 701, "height": 401}, device_scale_factor=density, offline=True) as own:
        page = own.new_page()
        page.add_init_script("requestAnimationFrame = (play) => (window.play = play)")
        begin(page, tmp_path)
        shown = [tubes[tube][level] for tube, *levels in page.evaluate("versions(0)") for level in levels]
        boxes = page.evaluate("images.map(image => image.getBoundingClientRect())")
        for second, frame in ((0, 11), (8, 3), (18, 7)):
            page.evaluate(f"play({1000 * second + 1})")
            screen = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
            for box, frames in zip(boxes, shown):
                top, left = (int(box[side] + 0.5) * density for side in "yx")
                assert np.array_equal(screen[top : top + 64 * factor, left : left + 64 * factor], frames[frame])


def test_the_tables_figures_and_the_retrained_vmaf_can_be_checked_from_outside(cli, clips, tmp_path):
    curves = [
        [row["content"], row["level"], float(row["xpsnr"]) ** 0.5] for row in reversed(rows(clips / "tubes.csv")[1:])
    ]
    write_csv(tmp_path / "curves.csv", ["content", "level", "scale"], curves)
    command = ["sensitivity", "fit", clips, "--curves", tmp_path / "curves.csv", "--folds", 2, "--out", tmp_path]
    assert cli(*command, "--metric", "mse").refused("row mse")
    cli(*command, "--metric", "psnr_y,vmaf", check=True)
    scores, tubes = rows(tmp_path / "scores.csv"), {tube.content: tube for tube in read_tubes(clips)}
    pairs = np.stack([tubes[row["content"]].pixels()[[0, int(row["level"])]] for row in scores], axis=1)
    by_libvmaf = load_metric(tmp_path / "vmaf_retrained.json")(*to_tensor(pairs).unflatten(0, pairs.shape[:3]))
    psnr, mse, retrained, truth = (
        np.array([float(row[key]) for row in scores]) for key in ("psnr_y", "mse", "vmaf_retrained", "scale")
    )
    assert len(scores) == 11 and psnr == pytest.approx(20 * np.log10(255) - mse, abs=0.01)
    assert retrained == pytest.approx(by_libvmaf.numpy(), abs=1e-3)

    test = np.array([row["part"] == "test" for row in scores])
    mapped = np.polyval(np.polyfit(psnr[~test], truth[~test], 3), psnr[test].clip(psnr[~test].min(), psnr[~test].max()))
    row = next(row for row in rows(tmp_path / "results.csv") if row["method"] == "psnr_y")
    assert float(row["rmse"]) == pytest.approx(np.sqrt(np.mean((mapped - truth[test]) ** 2)), rel=1e-3)
    assert float(row["srcc"]) == pytest.approx(stats.spearmanr(-psnr[test], truth[test])[0])


def test_stills_and_clips_are_scored_side_by_side(stills, clips):
    tubes = [read_tubes(folder)[at] for at in (0, 1) for folder in (stills, clips)]
    expected = [errors[0] for tube in tubes for errors in tube.errors.values()]
    assert responses(tubes, load_metric("mse_luma")) == pytest.approx(expected, rel=1e-4)


def test_a_scale_that_misses_its_reference_is_warned_of(cli, tmp_path):
    trials = [["a", 0, 1, "b", 1, 2], ["a", 0, 1, "a", 0, 2], ["a", 0, 1, "a", 1, 2]]
    write_csv(tmp_path / "in.csv", QUADRUPLET, ([*trial, answer] for trial in trials * 9 for answer in (0, 1)))
    outcome = cli("subjective", "mlds", tmp_path / "in.csv", "--resamples", 3, "--out", tmp_path / "a.csv", check=True)
    assert "level 0 of b was never shown" in outcome.err
