"""BRISQUE, the blind/referenceless image spatial quality evaluator (Mittal, Moorthy and Bovik 2012)."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from proxiqa.metrics.fitted.scene_statistics import SceneModel, ggd_shape, imresize, mscn, neighbour_products
from proxiqa.metrics.fitted.svm import SvrModel


class Brisque(SceneModel, SvrModel):
    """An SVR on 18 features at each of two scales.

    They are the shape and the variance of the MSCN coefficients, and for their products with each of four neighbours
    the shape, the mean and the two variances of an asymmetric generalised Gaussian.
    """

    min_size, size = 32, 36

    def statistics(self, luma: Tensor) -> Tensor:
        found = []
        for plane in (luma, imresize(luma, (0.5, 0.5))):
            coefficients, _ = mscn(plane, "constant")
            variance = coefficients.square().mean()
            found += [ggd_shape(variance / coefficients.abs().mean().square()), variance]
            for shape, mean, left, right in neighbour_products(coefficients):
                found += [shape, mean, left.square(), right.square()]
        return torch.stack(found)

    def read_release(self, path: Path) -> None:
        """The authors' ``allmodel`` in LIBSVM's format, with ``allrange`` beside it. It gives 100 for the worst."""
        header, rows = (part.strip().splitlines() for part in path.read_text().split("\nSV\n"))
        settings = {key: values for key, *values in map(str.split, header)}
        table = np.zeros((len(rows), 1 + self.size))
        for row, line in zip(table, rows):
            for number, value in (cell.split(":") for cell in f"0:{line}".split()):
                row[int(number)] = float(value)
        _, low, high = np.loadtxt(path.with_name("allrange"), skiprows=2).T
        self.svr.store(slopes=2 / (high - low), intercepts=(low + high) / (low - high), vectors=table[:, 1:])
        gamma, rho = (float(settings[key][0]) for key in ("gamma", "rho"))
        self.svr.store(weights=table[:, :1] / -100, gamma=[gamma], bias=[1 + rho / 100])
