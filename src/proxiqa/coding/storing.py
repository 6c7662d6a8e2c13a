"""A ``.pxq`` file that holds the picture losslessly, which for screenshots and line art can be the smaller one."""

from dataclasses import replace

import numpy as np

from proxiqa.coding import channels
from proxiqa.coding.container import Container
from proxiqa.io import lossless
from proxiqa.io.images import Picture


class Store:
    def __init__(self, picture: Picture) -> None:
        samples = picture.rgb_in(picture.profile)
        if picture.alpha is not None:  # as in a lossy file, what cannot be seen is not kept
            samples = np.dstack([samples * (picture.alpha > 0)[..., None], picture.alpha])
        self._packer = lossless.Packer(samples)

    def instead_of(self, lossy: Container) -> Container | None:
        """The lossless file, if it is the smaller one."""
        empty = Container(lossy.header, 0, lossy.side.for_storing(), b"")
        stream = self._packer.under(len(lossy.pack()) - len(empty.pack()))
        return None if stream is None else replace(empty, colour=stream)


def stored_picture(container: Container) -> Picture:
    header, side = container.header, container.side
    samples = lossless.unpack(container.colour, header.height, header.width, side.stored_alpha)
    picture = channels.join(np.ascontiguousarray(samples[..., :3]), side)
    return replace(picture, alpha=samples[..., 3].copy()) if side.stored_alpha else picture
