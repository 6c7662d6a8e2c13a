"""The Lightning DataModule."""

import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import repeat
from pathlib import Path

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from proxiqa.data.crops import Batch, CropBatches
from proxiqa.data.index import FileIndex
from proxiqa.data.preparation import Preparation
from proxiqa.data.splits import split
from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.images import read_picture, to_tensor

_GRACE = 30  # seconds that a worker lives on after SIGTERM
_VALIDATION_SIDE = 2048  # larger validation images are cut to their middle, to bound the memory


class _Stretch:
    """A sampler of the steps that come next, whenever it is asked."""

    def __init__(self, steps: Callable[[], range]) -> None:
        self.steps = steps

    def __iter__(self) -> Iterator[int]:
        return iter(self.steps())

    def __len__(self) -> int:
        return len(self.steps())


class ImageData(lightning.LightningDataModule):
    """Random crops to train on and whole images to validate on. docs/training.md describes the arguments."""

    def __init__(
        self,
        layout: str,
        crop: int,
        root: str | Sequence[str] = (),
        batch_size: int = 8,
        val_images: int = 8,
        prepare: str = "all",
        size: int | None = 256,
        scale: Sequence[float] = Preparation.scale,
        noise: float = Preparation.noise,
        flip: bool = False,
        workers: int = 0,
        cache_mb: int = 256,
        seed: int = 0,
        val_root: str | Sequence[str] | None = None,
        turn: bool = False,
        zoom: Sequence[float] = (1.0,),
        drawn: float = 0.0,
        weights: Sequence[float] | None = None,
        extra: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        if layout not in ("sample", "imagenet", "folder") or prepare not in ("all", "lossy", "none"):
            raise ProxiqaError("data.layout must be sample, imagenet or folder, and data.prepare all, lossy or none")
        if min(crop, batch_size) < 1 or min(val_images, workers, cache_mb) < 0:
            raise ProxiqaError("data.crop and data.batch_size must be positive, and the other counts not negative")
        if not (zoom and min(zoom) > 0 and max(zoom) <= 1 and 0 <= drawn <= 1):
            raise ProxiqaError("data.zoom must list sizes above 0 and up to 1, and data.drawn be from 0 to 1")
        roots = _folders(root)
        if weights and (len(weights) != len(roots) or min(weights) <= 0):
            raise ProxiqaError(f"data.weights must have a number above 0 for each of data.root's {len(roots)} folders")
        found = _present(extra or {})
        weighted = dict(zip(roots, weights or repeat(1.0))) | found
        roots += [folder for folder in found if folder not in roots]
        if layout == "sample" and roots:
            layout = "folder"  # data.root alone is clear enough, and must not be ignored
        index, held_out, candidates = split(roots, layout, val_images, _folders(val_root or ()))
        self.source = "scikit-image's sample photos" if layout == "sample" else ", ".join(map(str, index.roots))
        self.training_files = len(index) - len(held_out)
        self.validation_files = [path for path in candidates if _is_readable(path)]
        self.batches = CropBatches(
            index,
            held_out,
            crop=crop,
            batch_size=batch_size,
            preparation=Preparation(size, tuple(scale), noise),  # type: ignore[arg-type]
            prepare=prepare,
            flip=flip,
            turn=turn,
            zoom=tuple(zoom),
            drawn=drawn,
            weights=_shares(index, weighted) if weights or found else {},
            cache_bytes=cache_mb * 2**20,
            seed=seed,
        )
        self.workers = workers
        self._loader: DataLoader[Batch] | None = None
        #: Files that were passed over while drawing :meth:`sample`.
        self.skipped: list[str] = []

    def sample(self, crops: int) -> Tensor:
        """Training crops for set-up, the same on every rank."""
        batches = [self.batches[-1 - number] for number in range(-(-crops // self.batches.batch_size))]
        self.skipped += [reason for batch in batches for reason in batch.skipped]
        return torch.cat([batch.images for batch in batches])[:crops]

    def train_dataloader(self) -> DataLoader[Batch]:
        """The batches up to the next validation: Lightning's epoch is that stretch, not a pass over the files."""
        assert self.trainer is not None
        self.batches.rank = self.trainer.global_rank
        if self._loader is not None:  # whose workers live on, with their caches
            return self._loader
        self._loader = DataLoader(
            self.batches,
            batch_size=None,
            sampler=_Stretch(self.trainer.lightning_module.next_steps),  # type: ignore[arg-type]
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            worker_init_fn=_outlast_sigterm,
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )
        return self._loader

    def val_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(self.validation_files, batch_size=None, collate_fn=_whole_image)  # type: ignore[arg-type]


def _whole_image(path: Path) -> Tensor:
    rgb = read_picture(path, quiet=True).rgb
    top, left = (max(length - _VALIDATION_SIDE, 0) // 2 for length in rgb.shape[:2])
    return to_tensor(rgb[top : top + _VALIDATION_SIDE, left : left + _VALIDATION_SIDE])


def _folders(names: str | Sequence[str]) -> list[Path]:
    return [Path(str(name)).expanduser() for name in (names if isinstance(names, list | tuple) else [names])]


def _present(extra: Mapping[str, float]) -> dict[Path, float]:
    if not all(weight > 0 for weight in extra.values()):
        raise ProxiqaError("data.extra must give each of its folders a weight above 0")
    return {folder: weight for folder, weight in zip(_folders(list(extra)), extra.values()) if folder.exists()}


def _shares(index: FileIndex, weights: Mapping[Path, float]) -> dict[Path, float]:
    """The weight of each root, or of its training part, as a share of the largest."""
    return {folder: (weights.get(folder) or weights[folder.parent]) / max(weights.values()) for folder in index.roots}


def _outlast_sigterm(worker: int) -> None:
    """SLURM signals every process of a job, and a dead worker would end the run before its checkpoint is written."""
    if hasattr(signal, "alarm"):
        signal.signal(signal.SIGTERM, lambda *_: signal.alarm(_GRACE))


def _is_readable(path: Path) -> bool:
    try:
        read_picture(path, quiet=True)
    except ProxiqaError as error:
        warn(f"skipped for validation: {error}")
        return False
    return True
