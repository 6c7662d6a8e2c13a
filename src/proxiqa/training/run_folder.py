"""The files of a run."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

from proxiqa.coding.shipped import RUN_MODEL
from proxiqa.io.files import write_text

COLUMNS = (
    "step",
    *(f"train/{name}" for name in ("loss", "bpp", "mse", "true_mean", "true_std", "proxy_mean", "proxy_std")),
    *(f"train/{name}" for name in ("proxy_loss", "lr", "label_wait", "skipped_steps")),
    "data/skipped_files",
    *(f"val/{name}" for name in ("bpp", "psnr", "score", "loss")),
)


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def model(self) -> Path:
        return self.path / RUN_MODEL

    @property
    def plot(self) -> Path:
        return self.path / "true_vs_proxy.png"

    @property
    def reconstructions(self) -> Path:
        return self.path / "reconstructions.png"

    def holds_run(self) -> bool:
        return self.checkpoint.exists() or self.model.exists()

    def read_metrics(self) -> list[dict[str, float]]:
        """The complete rows of ``metrics.csv``, without their empty cells."""
        text = self.metrics.read_text() if self.metrics.exists() else ""
        rows = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
        return [{name: float(cell) for name, cell in row.items() if cell and name in COLUMNS} for row in rows]

    def start_metrics(self, rows: list[dict[str, float]]) -> None:
        write_text(self.metrics, ",".join(COLUMNS) + "\n" + "".join(map(_line, rows)))

    def append_metrics(self, row: dict[str, float]) -> None:
        with self.metrics.open("a") as file:
            file.write(_line(row))


def _line(row: dict[str, float]) -> str:
    cells = [f"{row[name]:.7g}" if name in row else "" for name in COLUMNS[1:]]
    return ",".join([str(int(row["step"])), *cells]) + "\n"
