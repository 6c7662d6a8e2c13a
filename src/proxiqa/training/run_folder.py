"""The files of a run."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

from proxiqa.coding.shipped import RUN_MODEL
from proxiqa.io.files import write_text
from proxiqa.reports.tables import csv_line

COLUMNS = (
    "step",
    *(f"train/{name}" for name in ("loss", "bpp", "mse", "true_mean", "true_std", "proxy_mean", "proxy_std")),
    *(f"train/{name}" for name in ("proxy_loss", "lr", "label_wait", "skipped_steps")),
    "data/skipped_files",
    *(f"val/{name}" for name in ("bpp", "psnr", "score", "loss")),
    "train/dropped_labels",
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
    def previous_checkpoint(self) -> Path:
        return self.path / "checkpoints" / "previous.ckpt"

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
        return _read_rows(self.metrics)


def _read_rows(path: Path) -> list[dict[str, float]]:
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    rows = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
    return [{name.removeprefix("'"): float(cell) for name, cell in row.items() if cell} for row in rows]


class MetricsFile:
    """``metrics.csv``: one row a step. Columns that callbacks log come after the fixed ones."""

    def __init__(self, path: Path, earlier_rows: list[dict[str, float]]) -> None:
        self.path = path
        self._earlier_rows = earlier_rows
        self._columns = list(COLUMNS)
        self._row: dict[str, float] = {}
        self._row_starts_at = 0

    def start(self) -> None:
        self._rewrite(self._earlier_rows)
        self._earlier_rows = []

    def add(self, step: int, values: dict[str, float]) -> None:
        if step < self._row.get("step", 0) or values.keys() - set(self._columns):
            rows = {row["step"]: row for row in _read_rows(self.path)}
            rows.setdefault(step, {"step": step}).update(values)
            self._rewrite([rows[each] for each in sorted(rows)])
            return
        with self.path.open("r+b") as file:
            if step != self._row.get("step"):
                self._row, self._row_starts_at = {"step": step}, file.seek(0, io.SEEK_END)
            self._row.update(values)
            file.seek(self._row_starts_at)
            file.write(self._line(self._row).encode())
            file.truncate()

    def _rewrite(self, rows: list[dict[str, float]]) -> None:
        self._columns = list(dict.fromkeys([*self._columns, *(name for row in rows for name in row)]))
        lines = list(map(self._line, rows))
        write_text(self.path, csv_line(self._columns) + "".join(lines))
        self._row = rows[-1] if rows else {}
        self._row_starts_at = self.path.stat().st_size - len(lines[-1] if lines else "")

    def _line(self, row: dict[str, float]) -> str:
        cells = [f"{row[name]:.7g}" if name in row else "" for name in self._columns[1:]]
        return ",".join([str(int(row["step"])), *cells]) + "\n"
