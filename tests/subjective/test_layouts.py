"""Sheets as public data sets and other people's tools lay them out."""

import numpy as np
import pytest
from scipy.io import savemat
from support import CASES, photo, rows, save

from proxiqa import load_metric
from proxiqa.reports.tables import write_csv

SHEETS = CASES / "sheets"
SMALL = ["--width", 2, "--steps", 12, "--crop", 48, "--lr", 0.005, "--folds", 2]


@pytest.fixture
def mos(cli, tmp_path):
    def run(sheet, *options):
        if isinstance(sheet, str):
            (tmp_path / "in.csv").write_text(sheet)
            sheet = tmp_path / "in.csv"
        outcome = cli("subjective", "mos", sheet, "--out", tmp_path / "mos.csv", *options)
        return outcome, None if outcome.status else [float(row["mos"]) for row in rows(tmp_path / "mos.csv")]

    return run


def pictures(folder, stimuli):
    """For each stimulus, its reference and its quality from 0 to 1: a noisy copy of a photo."""
    for name, reference, quality in stimuli:
        rgb = np.roll(photo(48, 48) // 2 + 64, sum(reference.casefold().encode()), axis=0)
        noise = np.random.default_rng(0).uniform(-1, 1, rgb.shape) * (42 - 40 * quality)
        save(folder / reference, rgb)
        save(folder / name, (rgb + noise).astype(np.uint8))


def overall(folder):
    return {row["metric"]: row for row in rows(folder / "correlations.csv") if row["by"] == "all"}


def test_a_marker_outside_the_scale_is_a_gap(mos):
    outcome, means = mos(SHEETS / "gaps-as-minus-one.csv")
    assert means == [31, 21, 11] and "-1 is taken for a gap" in outcome.err
    assert mos(SHEETS / "gaps-as-minus-one.csv", "--gap", "none")[1] == [15, 10, 5]
    assert mos("stimulus,a,b,c\nx,1,2,999\ny,4,5,3\n")[1] == [1.5, 4]
    assert mos("stimulus,a,b,c\nx,1,2,?\ny,4,5,?\n", "--gap", "?")[1] == [1.5, 4.5]
    assert mos("stimulus,a,b,c\nx,1,2,0.0\ny,4,5,3\n", "--gap", "0")[1] == [1.5, 4]


def test_a_marker_that_may_be_a_score_is_asked_about_or_kept(mos):
    assert mos("stimulus,a,b,c\nx,0,2,-1\ny,4,5,3\n")[0].refused("--gap=-1")
    assert mos("stimulus,a,b,c\nx,-3,-1,1\ny,2,3,-2\n")[1] == [-1, 1]
    assert mos("stimulus,a,b,c\nx,99,99,90\ny,20,21,22\n")[1] == [96, 21]


def test_columns_that_are_not_ratings(mos):
    outcome, means = mos(SHEETS / "wide-with-extra-columns.csv")
    assert means == [4, 2] and "bitrate, SD, CI" in outcome.err
    for header in ("frames,obs1,obs2,obs3", "frames,Ann,Max,Li"):
        sheet = f"stimulus,{header}\nx,300,4,5,3\ny,240,2,1,3\n"
        assert mos(sheet)[0].refused("frames", "--ratings")
        assert mos(sheet, "--ratings", "obs*" if "obs" in header else "ann,max,li")[1] == [4, 2]


def test_a_long_sheet_under_its_own_names(mos):
    votes = "1,x,4\n2,x,2\n1,y,1\n2,y,2\n"
    names = ["--observer-column", "who", "--stimulus-column", "clip", "--score-column", "grade"]
    assert mos("who,clip,grade\n" + votes)[0].refused("--observer-column")
    assert mos("who,clip,grade\n" + votes, *names)[1] == [3, 1.5]
    assert mos(votes, "--header", "observer,stimulus,score")[1] == [3, 1.5]


def test_any_column_names(cli, tmp_path):
    (tmp_path / "a.csv").write_text((SHEETS / "own-column-names.csv").read_text().replace("MCOS", "Note"))
    assert cli("subjective", "correlate", tmp_path / "a.csv", "--out", tmp_path).refused("--score-column", "Note")
    for arguments in ([SHEETS / "own-column-names.csv"], [tmp_path / "a.csv", "--score-column", "note"]):
        cli("subjective", "correlate", *arguments, "--out", tmp_path, check=True)
        assert float(overall(tmp_path)["my_psnr"]["srocc"]) == pytest.approx(0.958, abs=5e-4)


def test_tid2013(cli, tmp_path):
    lines = [line.split() for line in (SHEETS / "score-then-name.txt").read_text().splitlines()]
    pictures(
        tmp_path,
        [(f"distorted_images/{name}", f"reference_images/I{name[1:3]}.BMP", float(mos) / 9) for mos, name in lines],
    )
    command = ["subjective", "correlate", SHEETS / "score-then-name.txt", "--images", tmp_path, "--metric", "psnr"]
    cli(*command, "--out", tmp_path, check=True)
    assert overall(tmp_path)["psnr"]["srocc"] == "1" and rows(tmp_path / "scores.csv")[0]["reference"] == "I01"
    cli(*command, "--lower-is-better", "--out", tmp_path, check=True)
    assert overall(tmp_path)["psnr"]["srocc"] == "-1" and float(overall(tmp_path)["psnr"]["plcc"]) < -0.9


def test_kadid_whose_dmos_rises_with_quality(cli, tmp_path):
    sheet = SHEETS / "dmos-where-higher-is-better.csv"
    pictures(tmp_path, [(row["dist_img"], row["ref_img"], float(row["dmos"]) / 5) for row in rows(sheet)])
    outcome = cli("subjective", "fit", sheet, "--images", tmp_path, *SMALL, "--out", tmp_path / "out", check=True)
    assert "higher is better" in outcome.out and load_metric(str(tmp_path / "out/metric.safetensors")).higher_is_better


def test_a_held_out_correlation_that_is_negative_is_shown_so(cli, tmp_path):
    # The two references' scores run in opposite ways, so whatever one teaches is wrong for the other.
    stimuli = [(f"{name}{level}.png", f"{name}.png", level / 5) for name in "ab" for level in range(6)]
    pictures(tmp_path, stimuli)
    scores = [(name, reference, quality if "a" in name else 1 - quality) for name, reference, quality in stimuli]
    write_csv(tmp_path / "in.csv", ["distorted", "reference", "mos"], scores)
    command = ["subjective", "fit", tmp_path / "in.csv", *SMALL, "--steps", 60, "--out", tmp_path / "out"]
    assert cli(*command).refused("--higher-is-better")
    cli(*command, "--higher-is-better", check=True)
    (found,) = overall(tmp_path / "out").values()
    assert float(found["srocc"]) < 0 and float(found["plcc"]) < 0


def test_cid22_without_its_rows_of_references(cli, tmp_path):
    stimuli = [
        (f"compressed/7/mozjpeg/q{quality}.png", "original/7.png", quality / 100) for quality in range(30, 90, 10)
    ]
    pictures(tmp_path, stimuli)
    table = [[reference, name, "JPEG", "q", 1.0, 100 * quality, 0.5, 1500, 70] for name, reference, quality in stimuli]
    header = ["reference_img", "distorted_img", "encoder", "setting", "bpp", "MCOS", "RMOS", "Elo", "nb_pc_opinions"]
    write_csv(
        tmp_path / "in.csv", header, [["original/7.png", "original/7.png", "Reference", "", 0, 9, 1, 0, 0], *table]
    )
    cli("subjective", "correlate", tmp_path / "in.csv", "--metric", "ssim", "--out", tmp_path, check=True)
    assert (overall(tmp_path)["ssim"]["srocc"], overall(tmp_path)["ssim"]["stimuli"]) == ("1", "6")


def test_live_whose_dmos_falls_with_quality(cli, tmp_path):
    places = {
        "jp2k/img1": 0,
        "jp2k/img227": 226,
        "jpeg/img1": 227,
        "wn/img2": 461,
        "gblur/img1": 634,
        "fastfading/img174": 981,
    }
    dmos, copies = np.zeros(982), np.ones(982)
    dmos[list(places.values())], copies[list(places.values())] = np.linspace(10, 90, 6), 0
    references = np.array(["bikes.bmp"] * 400 + ["caps.bmp"] * 582, dtype=object)
    pictures(
        tmp_path, [(f"{name}.bmp", f"refimgs/{references[at]}", 1 - dmos[at] / 100) for name, at in places.items()]
    )
    savemat(tmp_path / "dmos.mat", {"dmos": dmos, "orgs": copies})
    assert cli("subjective", "correlate", tmp_path / "dmos.mat", "--out", tmp_path).refused("refnames_all.mat")
    savemat(tmp_path / "refnames_all.mat", {"refnames_all": references})
    cli("subjective", "correlate", tmp_path / "dmos.mat", "--metric", "psnr", "--out", tmp_path, check=True)
    assert [overall(tmp_path)["psnr"][key] for key in ("srocc", "direction", "stimuli")] == ["1", "falling", "6"]
    assert (
        "lower is better" in cli("subjective", "fit", tmp_path / "dmos.mat", *SMALL, "--out", tmp_path, check=True).out
    )
