"""Retraining VMAF (Li and others 2016): its elementary features from libvmaf, and a new SVR that libvmaf can read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.fitted.svm import Svm
from proxiqa.metrics.forms import check_same_size
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.libvmaf import read_log
from proxiqa.metrics.vmaf import Vmaf

FEATURES = ("adm2", "motion2", "vif_scale0", "vif_scale1", "vif_scale2", "vif_scale3")


def vmaf_features(reference: Frames, distorted: Frames) -> np.ndarray:
    """N×6, a row of ``FEATURES`` for each frame. Stills have no motion, and none passes from one clip to the next."""
    vmaf = Vmaf()
    check_same_size(reference.rgb.shape[:3], distorted.rgb.shape[:3])
    vmaf.check_size(reference.rgb.shape[2], reference.rgb.shape[1])
    keys = [f"integer_{name}{'_force_0' * (name == 'motion2' and not reference.clip)}" for name in FEATURES]
    return torch.stack(read_log([vmaf], keys, reference, distorted), dim=1).numpy()


@dataclass(frozen=True)
class RetrainedVmaf:
    """An SVR whose 0 stands for the score ``zero`` and whose 1 for ``one``."""

    svr: Svm
    zero: float
    one: float

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """N scores for N×6 features."""
        return self.zero + (self.one - self.zero) * self.svr(torch.tensor(features))[:, 0].numpy()

    def model(self) -> dict[str, Any]:
        """What libvmaf reads from a JSON file. It does not clip the scores."""
        svr, slope = self.svr, 1 / (self.one - self.zero)
        lines = ["svm_type nu_svr", "kernel_type rbf", f"gamma {svr.gamma.item()}", "nr_class 2"]
        lines += [f"total_sv {len(svr.vectors)}", f"rho {-svr.bias.item()}", "SV"]
        for (weight,), vector in zip(svr.weights.tolist(), svr.vectors.tolist()):
            lines.append(" ".join([str(weight), *(f"{number}:{value}" for number, value in enumerate(vector, 1))]))
        return {
            "model_dict": {
                "model_type": "LIBSVMNUSVR",
                "norm_type": "linear_rescale",
                "feature_names": [f"VMAF_integer_feature_{name}_score" for name in FEATURES],
                "slopes": [slope, *svr.slopes.tolist()],
                "intercepts": [-slope * self.zero, *svr.intercepts.tolist()],
                "model": "\n".join(lines) + "\n",
            }
        }


def fit_vmaf(features: np.ndarray, scores: np.ndarray, groups: Sequence[Any] | np.ndarray) -> RetrainedVmaf:
    """Each score has a row of features, for a clip the mean over its frames. ``groups`` names each row's content."""
    if not (span := float(np.ptp(scores))):
        raise ProxiqaError("the scores are all the same, so VMAF cannot be retrained on them")
    svr, least = Svm(), float(np.min(scores))
    svr.fit(features, (scores - least) / span, np.asarray(groups))
    return RetrainedVmaf(svr, least, least + span)
