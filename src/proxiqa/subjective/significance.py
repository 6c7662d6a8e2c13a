"""Which metrics follow a study's scores better than which others, beyond what the choice of pictures explains."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from proxiqa.metrics.agreement import repeated_rank_correlations
from proxiqa.subjective.correlation import opinions, rank_correlations, rankable_groups
from proxiqa.subjective.resampling import Units, interval, resampled_means
from proxiqa.subjective.study import Stimulus

_AT_ONCE = 100  # resamples, to bound the memory


class Difference(NamedTuple):
    """By how much the SROCC of ``ahead`` exceeds that of ``behind``, with the ends of its 95 % interval."""

    ahead: str
    behind: str
    srocc: float
    low: float
    high: float

    @property
    def significant(self) -> bool:
        return self.low > 1e-9


def differences(stimuli: Sequence[Stimulus], scores: Mapping[str, np.ndarray], units: Units) -> list[Difference]:
    """Of every two metrics, on the stimuli that both score and in the same resamples. ``scores`` must be rising."""
    mos, draws, grouped = opinions(stimuli), units.draws(), any(stimulus.group for stimulus in stimuli)

    @cache
    def resampled(name: str, mask: bytes) -> tuple[float, np.ndarray]:
        usable = np.frombuffer(mask, bool)
        groups = rankable_groups(stimuli, usable)
        each = rank_correlations(scores[name], mos, groups)
        if grouped:
            return each.mean(), resampled_means(each, units.of[[own[0] for own in groups.values()]], draws)
        parts = np.split(draws, len(draws) // _AT_ONCE)
        return each.item(), np.concatenate(
            [repeated_rank_correlations(scores[name][usable], mos[usable], part[:, units.of[usable]]) for part in parts]
        )

    found = []
    for pair in combinations(scores, 2):
        usable = np.isfinite(scores[pair[0]]) & np.isfinite(scores[pair[1]])
        if groups := rankable_groups(stimuli, usable):
            own = {name: resampled(name, usable.tobytes()) for name in pair}
            ahead, behind = pair if own[pair[0]][0] >= own[pair[1]][0] else pair[::-1]
            lead, count = own[ahead][0] - own[behind][0], len(set(units.of[np.concatenate(list(groups.values()))]))
            found.append(Difference(ahead, behind, float(lead), *interval(lead, own[ahead][1] - own[behind][1], count)))
    return found
