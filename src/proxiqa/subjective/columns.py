"""The names under which sheets hold each thing, and the user's word on a sheet that has others."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from proxiqa.io.sheets import Table, key

# Each in order of preference.
OBSERVER = ("observer", "subject", "rater", "participant", "user", "worker", "observer_id", "subject_id", "rater_id")
STIMULUS = (
    *("stimulus", "distorted", "image", "file", "filename", "path", "name"),
    *(
        "stimulus_id",
        "image_name",
        "distorted_image",
        "dist_img",
        "dist",
        "distorted_img",
        "dist_name",
        "dis_img",
        "img",
    ),
)
RATING = ("score", "rating", "vote", "opinion", "value")
MOS = ("mos", "dmos", "mcos", "score", "rating")
REFERENCE = (
    "reference",
    "ref",
    "ref_img",
    "reference_image",
    "reference_img",
    "ref_name",
    "original",
    "source",
    "content",
)
CODEC = ("codec", "method", "encoder")
LEVEL = ("level", "quality_level", "quality", "rate")
GROUP = ("group", "scene")
#: What describes a stimulus, and is carried from ratings to their means.
TRAITS = {"reference": REFERENCE, "codec": CODEC, "level": LEVEL}
#: Numbers that are neither a person's nor a metric's score.
_BOOKKEEPING = re.compile(
    r"|id|index|no|nr|fold|n|count|observers|votes|nb\w*opinions|bpp|bytes|bits|size|(bit)?rate|kbps|setting|qp|crf|width|height"
    r"|mos|dmos|mean|average|avg|median|(mos|dmos)?(std|stdev|stddev|sd|sos|se|sem|var|variance|ci\d*|95ci)"
    r"|cilow|cihigh|wins|comparisons"
)


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(key(name)))


@dataclass(frozen=True)
class Layout:
    """What the user says of a sheet. A column that is not named is looked for under its usual names."""

    encoding: str | None = None
    stimulus: str | None = None
    reference: str | None = None
    score: str | None = None
    codec: str | None = None
    level: str | None = None
    observer: str | None = None
    #: The column whose groups the scores compare within. It is never guessed.
    group: str | None = None
    #: Patterns for the columns of a wide sheet that hold ratings.
    ratings: Sequence[str] = ()
    #: What stands for a missing value, besides an empty cell and the likes of NA; ``none`` if nothing does.
    gap: str | None = None
    #: Names for the columns of a sheet that has no header.
    header: Sequence[str] = ()

    def names(self, role: str, usual: Sequence[str]) -> Sequence[str]:
        return [given] if (given := getattr(self, role)) else usual

    def find(self, table: Table, role: str, usual: Sequence[str]) -> int | None:
        """A column that the user named must be there."""
        return table.need([given]) if (given := getattr(self, role)) else table.find(usual)
