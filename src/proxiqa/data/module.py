"""The Lightning DataModule."""

from collections.abc import Sequence
from pathlib import Path

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from proxiqa.data.crops import Batch, CropBatches
from proxiqa.data.index import split
from proxiqa.data.preparation import Preparation
from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.images import read_picture, to_tensor

_VALIDATION_SIDE = 2048  # larger validation images are cut to their middle, to bound the memory


class _WholeImages(Dataset[Tensor]):
    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, number: int) -> Tensor:
        rgb = read_picture(self.paths[number], quiet=True).rgb
        top, left = (max(length - _VALIDATION_SIDE, 0) // 2 for length in rgb.shape[:2])
        return to_tensor(rgb[top : top + _VALIDATION_SIDE, left : left + _VALIDATION_SIDE])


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
    ) -> None:
        super().__init__()
        if layout not in ("sample", "imagenet", "folder") or prepare not in ("all", "lossy", "none"):
            raise ProxiqaError("data.layout must be sample, imagenet or folder, and data.prepare all, lossy or none")
        if min(crop, batch_size) < 1 or min(val_images, workers, cache_mb) < 0:
            raise ProxiqaError("data.crop and data.batch_size must be positive, and the other counts not negative")
        roots = [Path(str(each)).expanduser() for each in (root if isinstance(root, list | tuple) else [root])]
        if layout == "sample" and roots:
            layout = "folder"  # data.root alone is clear enough, and must not be ignored
        self.source = ", ".join(map(str, roots)) or "scikit-image's sample photos"
        index, held_out, candidates = split(roots, layout, val_images)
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
            cache_bytes=cache_mb * 2**20,
            seed=seed,
        )
        self.workers = workers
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
        return DataLoader(
            self.batches,
            batch_size=None,
            sampler=self.trainer.lightning_module.next_steps(),  # type: ignore[operator]
            num_workers=self.workers,
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(_WholeImages(self.validation_files), batch_size=None)


def _is_readable(path: Path) -> bool:
    try:
        read_picture(path, quiet=True)
    except ProxiqaError as error:
        warn(f"skipped for validation: {error}")
        return False
    return True
