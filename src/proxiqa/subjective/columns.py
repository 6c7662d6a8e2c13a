"""The names under which sheets hold each thing, in order of preference."""

OBSERVER = ("observer", "subject", "rater", "participant", "user", "worker", "observer_id", "subject_id", "rater_id")
STIMULUS = (
    *("stimulus", "distorted", "image", "file", "filename", "path", "name"),
    *("stimulus_id", "image_name", "distorted_image", "dist_img", "dist"),
)
RATING = ("score", "rating", "vote", "opinion", "value")
MOS = ("mos", "dmos", "score", "rating")
REFERENCE = ("reference", "ref", "ref_img", "reference_image", "original", "source", "content")
CODEC = ("codec", "method", "encoder")
LEVEL = ("level", "quality_level", "quality", "rate")
#: What describes a stimulus, and is carried from ratings to their means.
TRAITS = {"reference": REFERENCE, "codec": CODEC, "level": LEVEL}
#: Numbers that are neither a person's nor a metric's score.
BOOKKEEPING = (
    "",
    "id",
    "index",
    "bpp",
    "bytes",
    "setting",
    "std",
    "var",
    "ci95",
    "observers",
    "mos",
    "mean",
    "average",
    "fold",
)
