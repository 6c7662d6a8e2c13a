"""The distribution of the symbols of the variable-rate codecs: a discretised logistic, named by its scale index.

::

    P(k) = σ((k + ½) / s) − σ((k − ½) / s),      1 / s = 4·softplus(−scale_index)

For wide distributions the index is the logarithm of the scale s, and for narrow ones it is linear in the logarithm of
the chance of a symbol other than 0. A network learns both with ease. Files use a table for each eighth of the index.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_LOWEST, _HIGHEST, _PER_UNIT = -8, 6, 8
TABLE_COUNT = (_HIGHEST - _LOWEST) * _PER_UNIT + 1
_REACH = 2048  # tables are cut from the symbols within ±_REACH
_BITS_PER_NAT = 1 / math.log(2)
# Rounding 1 down to 0 saves 1/(2s) nats, and the step is chosen so that a squared step of error is worth 6 nats.
_DEAD_ZONE, _WIDEST_DEAD_ZONE = 1 / 24, 0.6
_SLOPE_SCALE_FLOOR = 0.03  # bounds the gradient where the distribution is very narrow


def inverse_scale(scale_index: Tensor) -> Tensor:
    return 4 * F.softplus(-scale_index) + 1e-3


def _nats(symbols: Tensor, inverse: Tensor) -> Tensor:
    """``−ln(σ((k + ½)/s) − σ((k − ½)/s))``, in a form that stays finite far out in the tails."""
    size = symbols.abs()
    return F.softplus((size - 0.5) * inverse) + F.softplus((-0.5 - size) * inverse) - (-torch.expm1(-inverse)).log()


def dead_zone_round(residual: Tensor, inverse: Tensor) -> Tensor:
    """Round toward the symbol that costs least in rate plus distortion: the rarer other symbols are, the more to 0."""
    dead_zone = (inverse * _DEAD_ZONE).clamp(max=_WIDEST_DEAD_ZONE)
    return (residual.abs() + (0.5 - dead_zone)).floor().clamp(min=0).copysign(residual)


def bits(symbols: Tensor, residual: Tensor, inverse: Tensor) -> Tensor:
    """The true cost of each symbol, with the gradient that ``residual`` would get on average under added noise.

    Fitting the distribution to real symbols and not to noisy ones matters most at low rates, where nearly all are 0.
    """
    with torch.no_grad():
        scale = 1 / inverse + _SLOPE_SCALE_FLOOR
        slope = torch.tanh(residual * torch.rsqrt(1 + 4 * scale * scale)) / scale
    return _BITS_PER_NAT * (_nats(symbols, inverse) + slope * (residual - residual.detach()))


def table_index(scale_index: Tensor) -> Tensor:
    return (
        scale_index.mul(_PER_UNIT).round_().clamp_(_LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT).short()
        - _LOWEST * _PER_UNIT
    )


def table_probabilities() -> Tensor:
    scale_indexes = torch.linspace(_LOWEST, _HIGHEST, TABLE_COUNT, dtype=torch.float64)
    return torch.exp(-_nats(torch.arange(-_REACH, _REACH + 1), inverse_scale(scale_indexes)[:, None]))
