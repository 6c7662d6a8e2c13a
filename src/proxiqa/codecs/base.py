"""The contract between a codec network and the code that trains it and writes its files."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.symbols import SymbolReader, SymbolWriter


def pad_to_multiple(images: Tensor, multiple: int) -> Tensor:
    """N×C×H×W images with their right and bottom edges repeated."""
    rows, columns = (-length % multiple for length in images.shape[2:])
    return F.pad(images, (0, columns, 0, rows), mode="replicate") if rows or columns else images


class Reconstruction(NamedTuple):
    images: Tensor
    #: The estimated size of each image's code.
    bits: Tensor


class Codec(nn.Module, ABC):
    """Analysis transform, entropy model and synthesis transform.

    ``quality`` runs from 0 to 100, and a fixed-rate codec ignores it. The keyword arguments given to ``__init__`` are
    stored in the model file and must be enough to build the same network again.
    """

    #: Every imported subclass that sets ``architecture``. A model file can choose among these and nothing else.
    known: ClassVar[dict[str, type["Codec"]]] = {}

    architecture: ClassVar[str]
    #: Pixels to a latent position, each way.
    stride = 16
    #: Images are padded to a multiple of this.
    alignment = 64
    #: How far the transforms see, in pixels; a multiple of ``stride``. Tiles overlap by this much.
    halo = 32
    #: The λ at quality 0 and at quality 100, if one model serves all rates.
    lmbda_range: tuple[float, float] | None = None
    #: Whether quality 100 gives back every pixel exactly.
    lossless = False
    #: Whether every machine derives the same probabilities.
    portable = True
    #: The layout of weights and images in training.
    training_format = torch.channels_last
    #: How the weights began, if the architecture offers a choice. It is part of a run's config, and not of ``spec``.
    start: str | None = None
    #: Whether a training pass never waits for the device, and takes one path for each ``phase``. Then CUDA replays it
    #: as a graph. A subclass must say so again.
    replayable = False
    phase = 0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.replayable = vars(cls).get("replayable", False)
        if "architecture" in vars(cls):
            Codec.known[cls.architecture] = cls

    def __init__(self, **arguments: Any) -> None:
        super().__init__()
        self.arguments = arguments

    def forward(self, images: Tensor, quality: Tensor) -> Reconstruction:
        """Code N×3×H×W images of any size at N qualities without writing bits. In ``eval`` mode rounding is real."""
        height, width = images.shape[2:]
        images = pad_to_multiple(images, self.alignment).contiguous(memory_format=self.training_format)
        latent, bits = self.quantise(self.analyse(images, quality), quality)
        return Reconstruction(self.synthesise(latent, quality)[:, :, :height, :width], bits)

    @abstractmethod
    def analyse(self, images: Tensor, quality: Tensor) -> Tensor: ...

    @abstractmethod
    def synthesise(self, latent: Tensor, quality: Tensor) -> Tensor: ...

    @abstractmethod
    def quantise(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """The latent as the decoder will see it, and the bits of each image, both with gradients."""

    @abstractmethod
    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        """Entropy-code one latent. A variable-rate codec must return what :meth:`read` will."""

    @abstractmethod
    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        """Decode a latent of ``height`` × ``width`` positions."""

    def write_fit(self, sample: Callable[[], Tensor], pixels: int, quality: float, writer: SymbolWriter) -> "Codec":
        """The codec for one picture of so many pixels. One that adapts to a ``sample`` of crops writes how it did."""
        return self

    def read_fit(self, reader: SymbolReader) -> "Codec":
        """The codec that :meth:`write_fit` returned."""
        return self

    def take_over(self, trained: "Codec") -> bool:
        """Start from the weights of a codec with another ``spec`` and return True, if they are of use."""
        return False

    def compile_for_cpu(self) -> bool:
        """Compile only some parts and return True, if on a CPU the whole step is not worth it."""
        return False

    def initialise(self, images: Tensor) -> None:
        """Adapt fresh weights to a sample of the training crops."""

    def aim(self, images: Tensor, lmbda: float) -> None:
        """Make fresh weights a transform codec for this λ, if ``start`` asks for that."""

    def on_training_start(self, step: int) -> None:
        """Training is about to start or go on with these weights, after so many steps."""

    def on_training_step(self, step: int) -> None:
        """The optimiser has taken this step."""

    def update(self) -> None:
        """Bring the entropy tables in line with the weights. It is called before validation and before export."""

    def prepare_coding(self) -> None:
        """Check the loaded tables and derive what :meth:`write` and :meth:`read` need, or raise ValueError."""

    def lmbda(self, quality: Tensor, fixed: float) -> Tensor:
        """The weight of distortion at each quality; ``fixed`` for a fixed-rate codec."""
        low, high = self.lmbda_range or (fixed, fixed)
        return low * (high / low) ** (quality / 100)

    @property
    def multiple(self) -> int:
        """The crops whose sides are a multiple of this need no padding."""
        return self.alignment

    @property
    def spec(self) -> dict[str, Any]:
        return {"architecture": self.architecture, "arguments": self.arguments}
