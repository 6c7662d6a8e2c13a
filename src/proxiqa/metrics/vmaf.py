"""The metrics of libvmaf: VMAF's models, VIF and DLM."""

import hashlib
import json
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from proxiqa.errors import ProxiqaError, TooSmallError, needs_extra
from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.libvmaf import LibvmafMetric
from proxiqa.metrics.planar import Colour

_MIN_SIZE = 33  # libvmaf crashes at 16 pixels and is unreliable up to 32
_V1_SIDES = 216, 80
_MOST_MODEL_BYTES = 10**7


class Vmaf(LibvmafMetric):
    """VMAF v0.6.1 of luma (Li, Aaron, Katsavounidis, Moorthy and Manohara 2016), from 0 to 100.

    ``SVR(VIF at four scales, detail loss, motion)``. ``neg`` caps the enhancement gain in VIF and in the detail loss at
    1, so that sharpening earns nothing. The gradient is that of vmaf-torch (Aistov and Koroteev 2023).
    """

    differentiable = True

    def __init__(self, neg: bool = False, share: float = 0.25, colour: Colour = None) -> None:
        super().__init__("vmaf_neg" if neg else "vmaf", (0, 100), min_size=_MIN_SIZE, share=share, colour=colour)
        self.neg = neg
        self.key = self.name
        self.model = "version=vmaf_v0.6.1neg" if neg else "version=vmaf_v0.6.1"

    @cached_property
    def _network(self) -> nn.Module:
        with needs_extra(f"the gradient of {self.name}"):
            from vmaf_torch import VMAF

        return VMAF(enable_motion=False, NEG=self.neg).requires_grad_(False)

    def differentiable_score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        lumas = (Planes.of_rgb(each, self.convention).plane(0) for each in (reference, distorted))
        return self._network.to(reference.device)(*lumas).flatten().clamp(max=self.high)


class VmafVariant(LibvmafMetric):
    """One of libvmaf's other built-in models of luma. ``transform`` maps its score to that on a phone's screen."""

    def __init__(
        self, name: str, version: str, transform: bool = False, share: float = 0.25, colour: Colour = None
    ) -> None:
        super().__init__(name, (0, 100), min_size=_MIN_SIZE, share=share, colour=colour)
        self.key = name
        self.model = f"version={version}" + (":enable_transform=true" if transform else "")


class VmafModel(LibvmafMetric):
    """A model in libvmaf's JSON format. Under a key ``proxiqa`` it may state its ``name`` and ``higher_is_better``."""

    def __init__(self, whole: dict[str, Any], name: str, share: float = 0.25, colour: Colour = None) -> None:
        model, own = whole["model_dict"], whole.get("proxiqa", {})
        self._sees_banding = any("cambi" in feature.lower() for feature in model["feature_names"])
        self.least_chroma = _V1_SIDES[1] * any("speed" in feature.lower() for feature in model["feature_names"])
        least, rising = max(self.least_chroma, _MIN_SIZE), own.get("higher_is_better", True)
        super().__init__(own.get("name", name), model.get("score_clip"), rising, least, share, colour=colour)
        self.file = json.dumps(whole).encode()
        self.key = f"model_{hashlib.sha256(self.file + self.name.encode(errors='replace')).hexdigest()[:16]}"
        self.model = f"path={self.key}.json"

    def check_size(self, width: int, height: int) -> None:
        (_check_banding_size if self._sees_banding else Metric.check_size)(self, width, height)


class VmafFile(VmafModel):
    """One that is read from a file, and named after it."""

    def __init__(self, path: str, share: float = 0.25, colour: Colour = None) -> None:
        try:
            with Path(path).expanduser().open("rb") as file:
                super().__init__(json.loads(file.read(_MOST_MODEL_BYTES)), Path(path).stem, share, colour)
        except OSError as error:
            raise ProxiqaError(f"cannot read the model {path}: {error.strerror}") from error
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise ProxiqaError(
                f"{path} is not a single model of libvmaf, with feature_names in a model_dict"
            ) from error


class VmafV1(LibvmafMetric):
    """VMAF v1 for a 1080p screen at three picture heights. It also looks at chroma and banding."""

    convention = Convention(depth=10)  # as its authors ask, since rounding to 8 bits makes banding of its own
    least_chroma = _V1_SIDES[1]

    def __init__(self, share: float = 0.9, colour: Colour = None) -> None:
        super().__init__("vmaf_v1", (0, 100), min_size=_V1_SIDES[1], share=share, colour=colour)
        self.key = self.name
        self.model = "version=vmaf_v1.0.16_3d0h"

    def blind(self, reference: Tensor) -> Tensor:
        return Metric.blind(self, reference)  # this model does see noise on a flat reference

    def check_size(self, width: int, height: int) -> None:
        _check_banding_size(self, width, height)


def _check_banding_size(metric: Metric, width: int, height: int) -> None:
    if max(width, height) < _V1_SIDES[0] or min(width, height) < _V1_SIDES[1]:
        raise TooSmallError(
            f"{width}×{height} is too small for {metric.name}, "
            f"which needs {_V1_SIDES[0]} pixels on one side and {_V1_SIDES[1]} on the other"
        )
    window, halved = _banding_window(width, height)
    if window > 65:
        raise ProxiqaError(
            f"{width}×{height} is too large for {metric.name}, "
            f"whose width and height may add up to {12_092 if halved else 6_092} at most"
        )
    if (least := next(rows for rows in count(height) if _holds_window(width, rows))) > height:
        raise ProxiqaError(
            f"{width}×{height} is too low for {metric.name}, which needs a height of {least} at that width"
        )


def _banding_window(width: int, height: int) -> tuple[int, bool]:
    """The window of VMAF v1's banding feature, whose tables end at 65, and whether it halves the picture."""
    halved = width * height >= 1920 * 1080
    return (65 * (width + height) // 6000 + halved) // (1 + halved) | 1, halved


def _holds_window(width: int, height: int) -> bool:
    """That feature crashes if its coarsest scale has fewer rows than half of the window."""
    window, halved = _banding_window(width, height)
    return height > (window // 2 - 1) * (32 if halved else 16)


class Vif(LibvmafMetric):
    """Visual information fidelity of luma (Sheikh and Bovik 2006) in the pixel domain, over libvmaf's four scales.

    ``Σ log(1 + g²·σx² / (σv² + σn²)) / Σ log(1 + σx² / σn²)``, for the local model ``y = g·x + v`` and σn² = 2.
    """

    key = "integer_vif"
    feature = "name=vif:debug=true"  # the total over the scales is logged only with this option

    def __init__(self, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("vif", (0, 1), min_size=_MIN_SIZE, share=share, colour=colour)


class Dlm(LibvmafMetric):
    """The detail loss measure of luma (Li, Zhang, Ma and Ngan 2011) as VMAF has it, which libvmaf calls ADM2.

    ``‖restored detail, after contrast sensitivity and masking‖₃ / ‖the reference's‖₃``, over four wavelet scales.
    """

    key = "integer_adm2"
    feature = "name=adm"

    def __init__(self, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("dlm", (0, 1), min_size=_MIN_SIZE, share=share, colour=colour)
