import numpy as np
import pytest
from scipy import stats
from support import photo, rows, save

from proxiqa.metrics.agreement import repeated_rank_correlations
from proxiqa.reports.tables import write_csv
from proxiqa.subjective.resampling import units_of
from proxiqa.subjective.significance import differences
from proxiqa.subjective.study import Stimulus


def test_correlations_within_groups_ignore_what_differs_between_them(cli, page, tmp_path):
    random = np.random.default_rng(0)
    mos = random.standard_normal((12, 6))
    close = -(mos + 0.5 * random.standard_normal(mos.shape)) + 20 * np.arange(12)[:, None]
    noise = random.standard_normal(mos.shape)
    sheet = [(f"<b>{at[0]}", mos[at], close[at], noise[at]) for at in np.ndindex(mos.shape)] + [("lone", 1, 2, 3)]
    write_csv(tmp_path / "in.csv", ["Scene", "mos", "close", "noise"], sheet)
    command = ["subjective", "correlate", tmp_path / "in.csv", "--out", tmp_path / "out", "--group"]
    outcome = cli(*command, "scene", check=True)
    assert "within 12 groups" in outcome.out and "close is ahead of noise" in outcome.out and "lone" in outcome.err

    mean, *groups = [row for row in rows(tmp_path / "out/correlations.csv") if row["metric"] == "close"]
    expected = [-stats.spearmanr(*pair)[0] for pair in zip(close, mos)]
    assert [float(row["srocc"]) for row in groups] == pytest.approx(expected) and mean["direction"] == "falling"
    low, high = stats.ttest_1samp(expected, 0).confidence_interval()
    assert [float(mean[f"srocc{end}"]) for end in ("", "_low", "_high")] == pytest.approx(
        [np.mean(expected), low, high], abs=0.01
    )
    page.goto((tmp_path / "out/report.html").as_uri())
    assert "<b>3" in page.inner_text("#by-group") and page.locator("#differences strong").count() == 1

    assert cli(*command, "nowhere").refused("no column nowhere")
    assert cli(*command, "noise").refused("no group has 3 or more")


@pytest.mark.parametrize("seed", range(3))
def test_repeated_ranks_equal_those_of_the_repeated_points(seed):
    random = np.random.default_rng(seed)
    x, y, uses = random.integers(6, size=20), random.integers(9, size=20), random.integers(3, size=(5, 20))
    expected = [stats.spearmanr(x.repeat(each), y.repeat(each))[0] for each in uses]
    assert repeated_rank_correlations(x, y, uses) == pytest.approx(expected)


@pytest.mark.parametrize("grouped", [False, True])
def test_equal_metrics_seldom_differ_even_if_their_errors_follow_the_picture(grouped):
    random, verdicts = np.random.default_rng(0), []
    for _ in range(150):
        mos = random.standard_normal((8, 10))
        stimuli = [Stimulus(0, "", mos[at], str(at[0]), "", "", str(at[0]) * grouped) for at in np.ndindex(mos.shape)]
        scores = {
            name: (mos + random.standard_normal((8, 1)) + 0.4 * random.standard_normal(mos.shape)).ravel()
            for name in "ab"
        }
        scores["noise"] = random.standard_normal(mos.size)
        verdicts.append([each.significant for each in differences(stimuli, scores, units_of(stimuli))[:2]])
    false_alarms, found = np.mean(verdicts, axis=0)
    assert false_alarms <= 0.1 and found > 0.9


def test_copies_of_a_reference_are_drawn_as_one(tmp_path):
    files = [save(tmp_path / f"{number}.png", photo(8, 8) + number % 2) for number in range(6)]
    units = units_of([Stimulus(0, "", 0, path.name, "", "", files=(path, path)) for path in files])
    assert (units.name, units.number) == ("references", 2)
