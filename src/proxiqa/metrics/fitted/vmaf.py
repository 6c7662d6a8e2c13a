"""VMAF's elementary features with a new SVR."""

import torch
from torch import Tensor

from proxiqa.io.images import to_pixels
from proxiqa.metrics.fitted.svm import SvrModel
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.vmaf import Vmaf
from proxiqa.metrics.vmaf_features import FEATURES, vmaf_features


class RefittedVmaf(SvrModel):
    """``SVR(detail loss, VIF at four scales)``. Stills cannot teach it motion, which it therefore ignores in a clip."""

    min_size, size = Vmaf().min_size, len(FEATURES)

    def features(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return torch.from_numpy(vmaf_features(Frames(to_pixels(reference)), Frames(to_pixels(distorted))))
