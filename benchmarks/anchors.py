"""The search for each AV1 encoder's strongest setting: BD-rates against `avif`, on every fourth photo at four CRFs.

    python benchmarks/anchors.py data/gb82/photos [CANDIDATE...]

A candidate is CHROMA/SPEED/PARAMETERS for libaom or svt/PRESET/PARAMETERS for SVT-AV1, and ends in /sharp for the
unsharp mask. With none, those below are measured, which takes about half an hour on two cores.
"""

import sys
from dataclasses import replace
from pathlib import Path

from proxiqa.evaluation.anchors import ANCHORS, SHARPENING, STRONGEST, libaom, svt_av1
from proxiqa.evaluation.points import measure, survey
from proxiqa.evaluation.results import Results
from proxiqa.io.cache import Cache
from proxiqa.io.images import find_images
from proxiqa.metrics.selection import load_metrics
from proxiqa.reports.tables import plain

MATRICES = "tune=psnr:dist-metric=qm-psnr:enable-qm=1"
AOM_TRIALS = "enable-cdef=1 enable-qm=1 deltaq-mode=6 sharpness=2"
SVT_TRIALS = "qm-min=0 qm-min=4:qm-max=10 enable-cdef=0 enable-variance-boost=1 sharpness=2 ac-bias=1"
CANDIDATES = [
    # The tunings and the tools, at a quick speed.
    *(f"{chroma}/6/tune={tune}" for chroma in (444, 420) for tune in ("psnr", "ssim", "iq", "ssimulacra2")),
    *(f"420/6/tune=psnr:{trial}" for trial in AOM_TRIALS.split()),
    *("420/6/tune=iq:deltaq-mode=0", "420/6/tune=ssimulacra2:deltaq-mode=0"),
    *("444/6/tune=psnr/sharp", "420/6/tune=psnr/sharp", "420/6/tune=iq/sharp"),
    *(f"svt/4/tune={tune}" for tune in ("1", "2", "3", "4", "1:enable-qm=1", "2:enable-qm=1")),
    *(f"svt/4/tune=1:enable-qm=1:{trial}" for trial in SVT_TRIALS.split()),
    # The runners-up at the anchors' speed, and two anchors at speed 0.
    *("444/3/tune=ssimulacra2", "444/3/tune=psnr:enable-qm=1", f"420/3/{MATRICES}", f"444/3/{MATRICES}:enable-cdef=1"),
    *("420/0/tune=ssimulacra2", "svt/0/tune=1:enable-qm=1"),
    *("avif-iq", *STRONGEST),
]


def candidate(word: str):
    if word in ANCHORS:
        return ANCHORS[word]
    kind, speed, tuning, *sharp = word.split("/")
    mask = SHARPENING if sharp else None
    return svt_av1(word, tuning, int(speed), mask) if kind == "svt" else libaom(word, kind, tuning, int(speed), mask)


folder, words = Path(sys.argv[1]), ["avif", *(sys.argv[2:] or CANDIDATES)]
coders = [replace(each, settings=each.settings[::2]) for each in map(candidate, words)]
sources = survey(find_images(folder)[::4], folder)[0]
metrics = load_metrics("ssimulacra2,vmaf_v1,vmaf,vmaf_neg,msssim,nlpd,psnr")
print(plain(*Results(coders, metrics, measure(coders, sources, metrics, Cache()), "avif", "pchip").table()))
