"""Luma, planes and clips, which a proxy and its labels handle as one batch of frames with three channels."""

import json
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io.images import to_pixels
from proxiqa.io.ycbcr import Convention
from proxiqa.io.yuv import SUBSAMPLING, Layout, Yuv
from proxiqa.metrics.frames import Frames
from proxiqa.runtime.devices import table

#: RGB or luma, or the planes Y, Cb and Cr. Each is N×C×H×W or, of clips, N×T×C×H×W.
Images = Tensor | Sequence[Tensor]

_EXPECTED = "floats in [0, 1] as N×3×H×W RGB, N×1×H×W luma, a tuple of Y, Cb and Cr, or such clips of N×T×C×H×W"


def tensors_of(images: Images) -> Sequence[Tensor]:
    return images if isinstance(images, tuple | list) else [images]  # type: ignore[list-item]


def round_to_8_bits(images: Tensor) -> Tensor:
    return images.float().clamp(0, 1).mul(255).round().div(255)


def check_same_size(reference: Sequence[int], distorted: Sequence[int]) -> None:
    """Compare two batches' count, height and width."""
    if tuple(reference) != tuple(distorted):
        sizes = [f"{n} of {w}×{h}" if n > 1 else f"{w}×{h}" for n, h, w in (reference, distorted)]
        raise ProxiqaError(f"the sizes differ: the reference is {sizes[0]} and the distorted image {sizes[1]}")


class Form(NamedTuple):
    """How a batch was given. A value of a plane is its code value over ``2^depth − 1``.

    *Packed*, any batch is (N·T)×3×H×W. Planes then become the RGB that they would be in full range, with chroma
    repeated and nothing clipped. That can be undone exactly, and keeps luma in [0, 1] whatever its range.
    """

    #: ``rgb``, or a key of ``SUBSAMPLING``.
    chroma: str = "rgb"
    #: The frames of each clip, or 0 for stills.
    clip: int = 0
    convention: Convention = Convention()

    @classmethod
    def of(cls, reference: Images, distorted: Images, convention: Convention) -> Self:
        """That of two batches, which must be alike."""
        forms = [cls._of_one(each, convention) for each in (reference, distorted)]
        if forms[0] != forms[1]:
            raise ProxiqaError(f"the reference is {forms[0].describe()}, but the distorted batch {forms[1].describe()}")
        shapes = [tensors_of(each)[0].shape for each in (reference, distorted)]
        check_same_size(*((shape[0], *shape[-2:]) for shape in shapes))
        return forms[0]

    @classmethod
    def _of_one(cls, images: Images, convention: Convention) -> Self:
        for each in (planes := tensors_of(images)):
            if not isinstance(each, Tensor):
                raise ProxiqaError(f"expected a tensor of {_EXPECTED}; got {type(each).__name__}")
            if each.ndim not in (4, 5) or not each.shape[:-3].numel() or not each.is_floating_point():
                raise ProxiqaError(f"expected {_EXPECTED}; got {each.dtype} {tuple(each.shape)}")
        shapes = [tuple(each.shape) for each in planes]
        if shapes:
            *batch, channels, height, width = shapes[0]
            clip = batch[1] if len(batch) > 1 else 0
            if len(planes) == 1 and channels == 3:
                return cls("rgb", clip)
            for chroma in reversed(SUBSAMPLING):
                if shapes == [(*batch, 1, *shape) for shape in Layout(chroma, 8, False).shapes(width, height)]:
                    return cls(chroma, clip, convention)
        raise ProxiqaError(f"expected {_EXPECTED}; got {' and '.join(map(str, shapes)) or 'nothing'}")

    def describe(self) -> str:
        kind = {"rgb": "RGB", "mono": "luma"}.get(self.chroma) or f"{':'.join(self.chroma)} planes"
        return f"{kind} in clips of {self.clip} frames" if self.clip else kind

    def tensor(self) -> Tensor:
        """For a state that holds only tensors."""
        return torch.tensor(list(json.dumps(self).encode()), dtype=torch.uint8)

    @classmethod
    def from_tensor(cls, stored: Tensor) -> Self:
        chroma, clip, convention = json.loads(bytes(stored.byte().tolist()))
        return cls(chroma, clip, Convention(*convention))

    @property
    def is_rgb(self) -> bool:
        return self.chroma == "rgb"

    def whole_clips(self, frames: int) -> int:
        """The least count from ``frames`` on that cuts no clip."""
        return frames + -frames % (self.clip or 1)

    def clip_means(self, values: Tensor) -> Tensor:
        """N values, from one for each frame."""
        return values.view(-1, self.clip).mean(dim=1) if self.clip else values

    def pack(self, images: Images, clamp: bool = False) -> Tensor:
        planes = [(each.flatten(0, 1) if self.clip else each).float() for each in tensors_of(images)]
        planes = [each.clamp(0, 1) for each in planes] if clamp else planes
        return planes[0] if self.is_rgb else _to_rgb(self._joined([self._peak * each for each in planes]), self._full)

    def rounded(self, packed: Tensor) -> Tensor:
        """The nearest that a file of this form could hold."""
        return round_to_8_bits(packed) if self.is_rgb else _to_rgb(self._joined(self._codes(packed)), self._full)

    def shown(self, packed: Tensor) -> Tensor:
        """The RGB that it stands for, neither clipped nor rounded."""
        return packed if self.is_rgb else _to_rgb(_to_codes(packed, self._full), self.convention)

    def frames(self, packed: Tensor) -> Frames:
        """As if saved and read again."""
        if self.is_rgb:
            return Frames(to_pixels(packed), clip=self.clip)
        planes, (height, width) = self._codes(packed.detach().cpu()), packed.shape[2:]
        layout = Layout(self.chroma, self.convention.depth, self.convention.range == "full")
        samples = torch.cat([each.flatten(1) for each in planes], dim=1).numpy().astype(layout.dtype)
        rgb = to_pixels(_to_rgb(self._joined(planes, "bicubic"), self.convention))
        return Frames(rgb, Yuv(samples, width, height, layout), self.clip)

    @property
    def _peak(self) -> int:
        return 2**self.convention.depth - 1

    @property
    def _full(self) -> Convention:
        return self.convention._replace(range="full")

    def _joined(self, planes: list[Tensor], mode: str = "nearest") -> Tensor:
        """Code values in 4:4:4."""
        luma, (height, width) = planes[0], planes[0].shape[2:]
        chroma = [
            F.interpolate(plane, scale_factor=steps, mode=mode)[:, :, :height, :width]
            for plane, steps in zip(planes[1:], SUBSAMPLING[self.chroma])
        ]
        return torch.cat([luma, *(chroma or [torch.full_like(luma, self.convention.offsets()[1])] * 2)], dim=1)

    def _codes(self, packed: Tensor) -> list[Tensor]:
        """Each plane's whole code values."""
        planes = zip(_to_codes(packed, self._full).split(1, dim=1), [(1, 1), *SUBSAMPLING[self.chroma]])
        return [F.avg_pool2d(plane, steps, ceil_mode=True).round().clamp(0, self._peak) for plane, steps in planes]


STILLS = Form()


def _mix(matrix: Sequence[Sequence[float]], planes: Tensor) -> Tensor:
    """Not a product of matrices, which autocast and TF32 would round."""
    return (table(tuple(map(tuple, matrix)), planes)[:, :, None, None] * planes[:, None]).sum(dim=2)


def _to_codes(rgb: Tensor, convention: Convention) -> Tensor:
    return _mix(convention.weights(), rgb) + table(tuple(convention.offsets()), rgb)[:, None, None]


def _to_rgb(codes: Tensor, convention: Convention) -> Tensor:
    return _mix(convention.inverse_weights(), codes - table(tuple(convention.offsets()), codes)[:, None, None])
