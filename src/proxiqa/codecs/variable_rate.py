"""What ``lite``, ``standard`` and ``lifting`` share: one model for every rate, with an exact entropy model.

The quality, from 0 to 100, enters as q = quality / 50 − 1. It sets the quantiser's step, ``middle·exp(−slope·q)``, and
conditions the networks, as in Choi, El-Khamy and Lee (2019, arXiv 1909.04802).
"""

from abc import abstractmethod
from decimal import Context, Decimal
from typing import Any

import torch
from torch import Tensor

from proxiqa.codecs.base import Codec
from proxiqa.codecs.entropy import logistic
from proxiqa.codecs.entropy.exact import exact_copy, fixed_value
from proxiqa.codecs.entropy.quantisers import Quantiser, reading, writing
from proxiqa.codecs.entropy.symbols import SymbolReader, SymbolWriter, Tables


def normalised(quality: Tensor) -> Tensor:
    """q, from −1 to 1."""
    return quality / 50 - 1


def exact_normalised(quality: float) -> Tensor:
    return fixed_value(normalised(torch.tensor([[[quality]]], dtype=torch.float64)))


def step_at(middle: float, slope: float, q: Tensor) -> Tensor:
    return middle * torch.exp(-slope * q)


def exact_step_at(middle: float, slope: float, q: Tensor) -> Tensor:
    # Decimal's exp is correctly rounded, which the C library's is not.
    return torch.full_like(q, middle * float(Context(prec=20).exp(Decimal(-slope * q.item()))))


class VariableRate(Codec):
    #: The entropy model.
    context: Any
    #: Its copy in fixed point, on the CPU.
    exact_context: Any

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.tables = Tables()

    def update(self) -> None:
        self.tables.fill(logistic.table_probabilities())

    def prepare_coding(self) -> None:
        self.tables.prepare(logistic.TABLE_COUNT)
        vars(self)["exact_context"] = exact_copy(self.context)  # not as a submodule, which would enter the model file

    @abstractmethod
    def code_exactly(self, y: Tensor | None, height: int, width: int, quality: float, quantise: Quantiser) -> Tensor:
        """The y_hat of a latent y, which is None when reading, with ``quantise`` called for each group of symbols."""

    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        return self.code_exactly(latent, latent.shape[2], latent.shape[3], quality, writing(writer, self.tables))

    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        return self.code_exactly(None, height, width, quality, reading(reader, self.tables))
