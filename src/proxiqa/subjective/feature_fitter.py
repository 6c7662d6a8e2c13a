"""Fitting a regression to the features of a study's stimuli, which are computed once for all folds."""

from collections.abc import Sequence
from importlib import import_module

import numpy as np
import torch

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.io.images import to_tensor
from proxiqa.metrics.fitted.base import Examples, FeatureModel
from proxiqa.metrics.learned import LearnedMetric
from proxiqa.runtime.devices import full_precision
from proxiqa.runtime.parallel import parallel_map
from proxiqa.subjective.fitting import Fitter, reference_numbers
from proxiqa.subjective.study import Stimulus


class FeatureFitter(Fitter):
    def __init__(
        self, kind: type[FeatureModel], device: str, stimuli: Sequence[Stimulus], name: str, lower_is_better: bool
    ) -> None:
        super().__init__(stimuli, name, lower_is_better)
        with needs_extra(f"fitting {name}", "fit"):  # now, and not after the wait for the features
            for library in kind.libraries:
                import_module(library)
        self.kind, model = kind, kind()

        def features(stimulus: Stimulus) -> np.ndarray:
            pair = [to_tensor(versions[0]).to(device) for versions in stimulus.read()]
            if min(pair[0].shape[2:]) < kind.min_size:
                raise ProxiqaError(f"{name} needs {kind.min_size} pixels a side, which {stimulus.name} falls short of")
            with torch.no_grad(), full_precision(pair[0].device):
                found = model.features(*pair)[0].cpu().double().numpy()
            if not np.isfinite(found).all():
                raise ProxiqaError(f"{stimulus.name} has too little detail for {name}; take its row out of the sheet")
            return found

        self.features = np.stack(list(parallel_map(features, stimuli, len(stimuli), "features")))

    def _fit(self, chosen: np.ndarray, targets: np.ndarray, label: str) -> FeatureModel:
        stimuli = [self.stimuli[number] for number in chosen]
        groups, codecs = reference_numbers(stimuli), np.array([stimulus.codec for stimulus in stimuli])
        references = (to_tensor(stimulus.read()[0][0]) for stimulus in dict(zip(groups, stimuli)).values())
        model = self.kind()
        model.fit(Examples(self.features[chosen], targets, groups, codecs, references))
        return model

    def _scores(self, metric: LearnedMetric, chosen: np.ndarray) -> list[float]:
        assert isinstance(metric.network, FeatureModel)
        return metric.rescale(metric.network.predict(torch.from_numpy(self.features[chosen]))).tolist()
