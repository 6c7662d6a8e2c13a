"""Local second moments of the reference and the error, in the bands of a pyramid whose own shape is learned.

A band is one plane (luma, or a colour difference) at one of five scales. It is filtered by a 3×3 high-pass and by the
two first derivatives, and the products of the responses are averaged over windows that do not overlap. The filters may
lean toward one orientation, since a metric need not see all alike.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.proxies.planes import extend
from proxiqa.runtime.devices import constant, table

#: The side of a window at each scale, in that scale's samples. Luma has every scale, and chroma all but the first.
_WINDOWS = (8, 4, 4, 2, 2)
_ALIGNMENT = _WINDOWS[-1] << len(_WINDOWS) - 1
_EDGE = 5  # how far the picture's border reaches in, in samples of a scale
#: The plane of each band.
PLANES = (0, *(0, 1, 2) * (len(_WINDOWS) - 1))

#: The ways in which the three filters can change.
SHAPES = 6

_IDENTITY, _BINOMIAL, _DERIVATIVE = (0.0, 1.0, 0.0), (0.25, 0.5, 0.25), (-0.5, 0.0, 0.5)
_TWO_KINDS = ((1.0, 0.0, 0.0), (0.0, 1.0, 1.0))  # the high-pass, and the sum of the derivatives


class Moments(NamedTuple):
    """Each is N×C×P, in 8-bit units, for the P windows of all bands. If C is 2: of a high-pass and the gradient."""

    #: ⟨x²⟩, ⟨e²⟩ and ⟨xe⟩, for the responses x of the reference and e of the error.
    signal: Tensor
    noise: Tensor
    cross: Tensor
    #: The signal of both filters, with that of the windows around.
    surround: Tensor
    luma: Tensor
    #: The band's own plane, if that is not luma.
    chroma: Tensor
    #: The mean error, in the last scale.
    mean_error: Tensor
    #: From 0 at the picture's edge to 1 far from it. Metrics differ in how much the edge counts.
    inside: Tensor
    #: Bands × P: 1 where a window belongs to a band.
    members: Tensor
    #: P × bands: a product with it gives each band's mean.
    band_mean: Tensor


def _pad(planes: Tensor) -> Tensor:
    return extend(planes, 1, 1, 1, 1)


def _filter(planes: Tensor, kernels: Tensor, stride: int = 1) -> Tensor:
    """With one k×k kernel for each channel."""
    return F.conv2d(planes, kernels[:, None], stride=stride, groups=len(kernels))


@constant
def _filter_bank(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The 3×3 high-pass and derivatives as one row, and a row for each way in which they can change."""
    one, low, slope = torch.tensor((_IDENTITY, _BINOMIAL, _DERIVATIVE), dtype=dtype, device=device)
    high, across, down, none = one - low, low.outer(slope), slope.outer(low), one.new_zeros(3, 3)
    rows = (
        (one.outer(one) - low.outer(low), across, down),
        (none, down, across),  # the gradient: one diagonal against the other,
        (none, across / 2, -down / 2),  # horizontal against vertical,
        (none, high.outer(slope), slope.outer(high)),  # and from Prewitt's to Scharr's
        (slope.outer(slope), none, none),  # the high-pass: the same two,
        ((high.outer(one) - one.outer(high)) / 2, none, none),
        (high.outer(high), none, none),  # and its corners
    )
    bank = torch.stack([torch.stack(row).flatten() for row in rows])
    return bank[0], bank[1:]


@constant
def _spreading(channels: int, used: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """A matrix that gives the first ``used`` channels thrice, and a low-pass for each of those."""
    low = torch.tensor(_BINOMIAL, dtype=dtype, device=device)
    thrice = torch.eye(channels, dtype=dtype, device=device)[:, :used].repeat(1, 3)
    return thrice, low.outer(low).repeat(3 * used, 1, 1)


@constant
def _layout(height: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Of the P windows of an aligned picture: their ``inside``, ``members`` and ``band_mean``, and 1 / their area."""
    insides, shares = [], []
    for scale, side in enumerate(_WINDOWS):
        counts = (length // 2**scale // side for length in (height, width))
        places = ((torch.arange(count, device=device).to(dtype) + 0.5) * side / _EDGE for count in counts)
        inside = torch.outer(*(each.minimum(each.flip(0)).square().tanh() for each in places)).flatten()
        insides += [inside] * (3 if scale else 1)
        shares += [torch.full_like(inside, side**-2)] * (3 if scale else 1)
    members = torch.block_diag(*map(torch.ones_like, insides))
    return torch.cat(insides), members, (members / members.sum(dim=1, keepdim=True)).T, torch.cat(shares)


def _packed(images: Tensor, colours: Tensor) -> Tensor:
    """Padded 1×(3·N)×H×W planes, with the channels last in memory. A CPU filters those several times as fast."""
    rows, columns = (-length % _ALIGNMENT for length in images.shape[2:])
    images = extend(images.contiguous(), 1, columns + 1, 1, rows + 1)
    mixer = torch.diag_embed(255 * colours.permute(2, 1, 0)).permute(2, 0, 1, 3).reshape(3 * len(images), -1)
    return (images.reshape(len(mixer), -1).T @ mixer).view(1, *images.shape[2:], -1).permute(0, 3, 1, 2)


def _sums_at(reference: Tensor, error: Tensor, filters: Tensor, count: int, scale: int) -> list[tuple[Tensor, ...]]:
    """From padded planes, each band's sums over its windows, N×C×P: x², e², xe, the surround, luma, and its plane."""
    planes, side = 3 if scale else 1, _WINDOWS[scale]
    thrice, smooth = _spreading(3 * count, planes * count, error.dtype, error.device)
    signal, noise = (
        _filter((each.permute(0, 2, 3, 1) @ thrice).permute(0, 3, 1, 2), filters) for each in (reference, error)
    )
    energy = _window_sums(signal * signal, side)
    maps = [
        energy,
        _window_sums(noise * noise, side),
        _window_sums(signal * noise, side),
        _filter(_pad(energy), smooth),
    ]
    means = _bands(_window_sums(reference[:, : planes * count, 1:-1, 1:-1], side), planes, count)
    return list(zip(*(_bands(each, planes, count) for each in maps), [means[0]] * planes, means))


def _window_sums(planes: Tensor, side: int) -> Tensor:
    windows = planes.permute(0, 2, 3, 1).unflatten(2, (-1, side)).unflatten(1, (-1, side))
    sums = windows.sum(dim=2).sum(dim=3) if planes.is_cpu else windows.sum(dim=(2, 4))  # each is the faster there
    return sums.permute(0, 3, 1, 2)


def _bands(maps: Tensor, planes: int, count: int) -> tuple[Tensor, ...]:
    """1×(C·planes·N)×h×w values as N×C×P for each plane."""
    return maps.flatten(2).squeeze(0).unflatten(0, (-1, planes, count)).movedim(2, 0).unbind(2)


def moments(reference: Tensor, distorted: Tensor, colours: Tensor, taps: Tensor, shapes: Tensor) -> Moments:
    """``colours`` are N×3×3 matrices from RGB to luma and chroma, and ``taps`` the N×4 filters that halve a scale.

    Their gradient leaves out the reference's side, which matters little. ``shapes`` are N×6 changes to the filters.
    """
    usual, changes = _filter_bank(reference.dtype, reference.device)
    of_luma = torch.addmm(usual, shapes, changes).view(-1, 3, 3, 3).transpose(0, 1).contiguous()
    filters = of_luma.flatten(0, 1), of_luma.repeat(1, 3, 1, 1).flatten(0, 1)
    kernels = (taps[:, :, None] * taps[:, None]).repeat(3, 1, 1)
    pair, bands = [_packed(reference, colours.detach()), _packed(distorted - reference, colours)], []
    count, height, width = len(reference), pair[0].shape[2] - 2, pair[0].shape[3] - 2
    inside, members, band_mean, share = _layout(height, width, reference.dtype, reference.device)
    for scale in range(len(_WINDOWS)):
        if scale:
            pair = [_pad(_filter(pair[0], kernels.detach(), 2)), _pad(_filter(pair[1], kernels, 2))]
        # torch 2.11 cannot compile a bool as an index.
        bands += _sums_at(pair[0], pair[1], filters[min(scale, 1)], count, scale)
    *energies, surround, luma, own = (torch.cat(parts, dim=2) * share for parts in zip(*bands))
    signal, noise, cross = (table(_TWO_KINDS, each).expand(count, -1, -1) @ each for each in energies)
    last = torch.cat(_bands(_window_sums(pair[1][:, :, 1:-1, 1:-1], _WINDOWS[-1]), 3, count), dim=2)
    mean_error = F.pad(last, (len(share) - last.shape[2], 0)) * share
    surround, chroma = surround.sum(dim=1, keepdim=True), own * (table(PLANES, members).sign() @ members)
    return Moments(signal, noise, cross, surround, luma, chroma, mean_error, inside.expand_as(luma), members, band_mean)
