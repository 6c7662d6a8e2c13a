"""A trained codec as users hold it: images to ``.pxq`` bytes and back."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

from proxiqa.codecs.base import Codec
from proxiqa.codecs.entropy.symbols import MismatchError, SymbolReader, SymbolWriter
from proxiqa.coding import channels, rate_control, tiling
from proxiqa.coding.container import QUALITY_STEPS, Container, Header, SideInformation, parse
from proxiqa.coding.model_file import read_model
from proxiqa.coding.shipped import DEFAULT_MODEL, DEFAULT_QUALITY, find_model, model_with, shipped_models, shipped_name
from proxiqa.coding.storing import Store, stored_picture
from proxiqa.errors import ProxiqaError
from proxiqa.io.images import ImageLike, Picture, as_picture
from proxiqa.io.metadata import Metadata
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import score_pictures
from proxiqa.runtime.devices import AUTO, best_device, check_device, full_precision


class _Coded(NamedTuple):
    data: bytes
    #: Gives the picture that the decoder will, without the cost of entropy decoding.
    preview: Callable[[], Picture]


class Model:
    """A trained codec. Get one from :func:`load_model`."""

    def __init__(self, codec: Codec, fingerprint: str, path: Path | None = None) -> None:
        """``path`` is the model's file, if the user named one."""
        self.codec = codec.eval().requires_grad_(False)
        self.fingerprint = fingerprint
        #: Whether a lossless file is written where it is the smaller one. :func:`load_model` sets it if shipped.
        self.may_store = False
        self._path = path
        self._others: dict[Path, Model] = {}
        with self._coding():
            codec.prepare_coding()

    @contextmanager
    def _coding(self) -> Iterator[None]:
        """Whatever the caller's loop has switched on, a file must decode within one level on any device."""
        with torch.no_grad(), full_precision(next(self.codec.parameters()).device):
            yield

    @property
    def variable_rate(self) -> bool:
        return self.codec.lmbda_range is not None

    def check_request(self, quality: float | None, bpp: float | None, target: tuple[Metric, float] | None) -> None:
        """Refuse settings of :meth:`compress` that no image could meet."""
        if not self.variable_rate and any(setting is not None for setting in (quality, bpp, target)):
            raise ProxiqaError(f"a {self.codec.architecture} model has one rate, so it takes no quality, bpp or target")
        rate_control.check_request(quality, bpp, target)

    def compress(
        self,
        image: ImageLike | Picture,
        quality: float | None = None,
        *,
        bpp: float | None = None,
        target: tuple[Metric, float] | None = None,
        strip: bool = False,
        page: int | None = None,
        bit_depth: int | None = None,
    ) -> bytes:
        """The ``.pxq`` file of a path, a Pillow image, a uint8 array or a float tensor in [0, 1].

        A variable-rate model takes one of: ``quality`` from 0 to 100; ``bpp``, which the file stays just under; or
        ``target``, a metric and the score that the file must reach. ``strip`` leaves out EXIF and XMP. ``page`` names
        one of several pages or frames, from 1. ``bit_depth`` says how many bits of a 16-bit picture are in use.
        Quality 100 of a ``lifting`` model is lossless.
        """
        self.check_request(quality, bpp, target)
        picture = as_picture(image, page=page, bit_depth=bit_depth)
        kept = replace(picture, metadata=Metadata()) if strip else picture
        split = cache(lambda lossless: (channels.split_exactly if lossless else channels.split)(kept))
        code = partial(self._code, split, Store(kept) if self.may_store else None)
        height, width = picture.samples.shape[:2]
        if bpp is not None:
            data = rate_control.under_rate(lambda quality: code(quality).data, bpp, width * height)
        elif target is not None:
            metric, score = target
            metric.check_size(width, height)

            def trial(quality: float) -> tuple[bytes, float]:
                coded = code(quality)
                return coded.data, score_pictures(metric, picture, coded.preview())

            data = rate_control.reaching_score(trial, metric, score)
        else:
            data = code((DEFAULT_QUALITY if quality is None else quality) if self.variable_rate else 0).data
        rate_control.warn_if_larger(image, data)
        return data

    def decompress(self, data: bytes) -> Image.Image:
        """The picture in a ``.pxq`` file: L, LA, RGB or RGBA, with its profile and metadata in ``info``."""
        return self.decode(data).to_pillow()

    def decode(self, data: bytes) -> Picture:
        container = parse(bytes(data))
        header = container.header
        if container.side.stored:
            return stored_picture(container)
        if header.fingerprint != self.fingerprint:
            if path := model_with(header.fingerprint, self._path):
                if path not in self._others:
                    self._others[path] = load_model(path, next(self.codec.parameters()).device)
                return self._others[path].decode(data)
            raise ProxiqaError(
                f"the file was made by model {header.fingerprint}, not by this one ({self.fingerprint}); "
                f"give {shipped_name(header.fingerprint) or 'that model or its run'} to --model or load_model"
            )
        reader = SymbolReader(container.colour, header.pack())
        size = tiling.latent_size(self.codec, header.width, header.height)
        try:
            with self._coding():
                codec = self.codec.read_fit(reader)
                latent = tiling.read(codec, size, header.quality, reader)
            if reader.checksum != container.symbol_checksum:
                raise MismatchError
        except MismatchError:
            cause = "" if self.codec.portable else ", or was made on a machine whose arithmetic differs from this one's"
            raise ProxiqaError(f"the decoded symbols do not match their checksum: the file is damaged{cause}") from None
        return self._picture(codec, latent, header, container.side)

    def _code(
        self, split: Callable[[bool], tuple[np.ndarray, SideInformation]], store: Store | None, quality: float
    ) -> _Coded:
        quality = round(quality * QUALITY_STEPS) / QUALITY_STEPS  # as the decoder will read it
        rgb, side = split(self.codec.lossless and quality == 100)
        header = Header(rgb.shape[1], rgb.shape[0], quality, self.fingerprint)
        writer = SymbolWriter(header.pack())
        with self._coding():
            codec = self.codec.write_fit(partial(tiling.sample, rgb), header.width * header.height, quality, writer)
            latent = tiling.analyse(codec, rgb, quality)
            tiling.write(codec, latent, quality, writer)
        lossy = Container(header, writer.checksum, side, writer.finish())
        if store and (stored := store.instead_of(lossy)):
            return _Coded(stored.pack(), partial(stored_picture, stored))
        return _Coded(lossy.pack(), partial(self._picture, codec, latent, header, side))

    def _picture(self, codec: Codec, latent: torch.Tensor, header: Header, side: SideInformation) -> Picture:
        with self._coding():
            rgb = tiling.synthesise(codec, latent, header.quality, header.width, header.height)
        return channels.join(rgb, side)


def load_model(model: str | os.PathLike[str] | None = None, device: str | torch.device = "cpu") -> Model:
    """Load a model file, a run folder's model or a shipped model. No code named by the file is run.

    With no model named, the result compresses with the default one and decompresses the files of any shipped one.
    A run's model compresses with the newest weights, and decompresses the files of any that the run has published.
    The device ``auto`` is a GPU if there is one.
    """
    path = find_model(DEFAULT_MODEL if model is None else model)
    codec, info = read_model(path)
    if device == AUTO:  # a stream that only its own arithmetic decodes must not depend on whether a GPU is there
        device = best_device() if codec.portable else "cpu"
    check_device(device)
    codec.to(device=device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    try:
        loaded = Model(codec, info.fingerprint, None if model is None else path.absolute())
    except ValueError as error:
        raise ProxiqaError(f"the model {path} cannot code: {error}") from error
    loaded.may_store = path in shipped_models().values()  # the files of a user's own model are there to measure it
    return loaded
