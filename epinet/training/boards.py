"""What a run shows in TensorBoard."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from epinet.evaluation.plots import confusion_figure
from epinet.evaluation.run import Run, flattened
from epinet.storage import write_text

Curves = dict[str, list[tuple[int, float]]]


class CurveLogger(Logger):
    """Writes one fit's curves as events while it runs, and as JSON for the report when it ends."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._curves: Curves = {}
        self._writer: SummaryWriter | None = None

    @property
    def name(self) -> str:
        return self._folder.name

    @property
    def version(self) -> int:
        return 0

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._writer = self._writer or SummaryWriter(str(self._folder), max_queue=2000, flush_secs=10)
        for name, value in metrics.items():
            self._writer.add_scalar(name, value, step)
            self._curves.setdefault(name, []).append((step or 0, value))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """They belong to the run, not to a fold: see `write_summary`."""

    @rank_zero_only
    def finalize(self, status: str) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None
            write_text(self._folder / "curves.json", json.dumps(self._curves))


def write_pictures(folder: Path, pictures: Mapping[str, np.ndarray]) -> None:
    if pictures:
        with SummaryWriter(str(folder)) as writer:
            for name, picture in pictures.items():
                writer.add_image(name, picture, dataformats="HW")


def write_summary(folder: Path, run: Run) -> None:
    """The confusion matrix, and the config beside the final figures for comparing a sweep."""
    finals = {
        f"{level}/{name}": value
        for level in run.levels
        for name in ("accuracy", "balanced_accuracy", "sensitivity", "specificity", "auroc")
        if (value := run.metrics[level][name]) is not None
    }
    settings = {
        key: value if isinstance(value, int | float | str) else str(value)
        for key, value in flattened(run.config).items()
        if value is not None and not key.endswith("_target_")
    }
    with SummaryWriter(str(folder)) as writer:
        writer.add_figure("confusion", confusion_figure(run), close=False)
        # `add_hparams` would put these into a run of their own, apart from the figures.
        for summary in hparams({**settings, "split.by": run.metrics["split"]["by"]}, finals):
            writer._get_file_writer().add_summary(summary)
        for name, value in finals.items():
            writer.add_scalar(name, value)
