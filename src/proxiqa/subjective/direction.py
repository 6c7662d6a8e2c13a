"""Whether a study's scores rise or fall with quality. A column's name does not tell: KADID-10k's `dmos` rises."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.agreement import rank_correlation
from proxiqa.subjective.study import Stimulus

_SAMPLE = 200  # stimuli, from as few references as hold that many
_CLEAR = 0.3  # the least rank correlation that settles it


def lower_is_better(stimuli: Sequence[Stimulus]) -> tuple[bool, float]:
    """Whether the scores rise with the squared error, and their mean rank correlation with it within references."""
    by_content = defaultdict(list)
    for stimulus in stimuli:
        by_content[stimulus.content].append(stimulus)
    groups = [group for group in by_content.values() if len(group) > 2] or [list(stimuli)]
    correlations, room = [], _SAMPLE
    for group in groups:
        if room > 0:
            group = group[:: max(len(group) // _SAMPLE, 1)]
            errors = [np.square(np.subtract(*stimulus.read(), dtype=np.float32)).mean() for stimulus in group]
            correlations.append(rank_correlation(np.array(errors), np.array([stimulus.mos for stimulus in group])))
            room -= len(group)
    mean = float(np.mean(np.nan_to_num(correlations)))
    if abs(mean) < _CLEAR:
        raise ProxiqaError(
            f"the pictures do not tell which way the scores run (their rank correlation with the error is {mean:.2f}); "
            "add --higher-is-better or --lower-is-better"
        )
    return mean > 0, mean
