"""Each window's features, computed once a run and shared with the workers through a file."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from epinet import terminal
from epinet.machine import computing
from epinet.models.base import Classifier
from epinet.models.examples import Rows
from epinet.storage import atomic

STORED_BYTES = 1 << 30


@dataclass(frozen=True)
class _Mapped:
    """A float32 array in a file. It is pickled as its path, not its content."""

    path: Path
    shape: tuple[int, ...]

    @functools.cached_property
    def _array(self) -> np.ndarray:
        return np.asarray(np.memmap(self.path, np.float32, "r", shape=self.shape))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self._array[rows]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Mapped, (self.path, self.shape)


@dataclass(frozen=True)
class _OnDemand:
    model: Classifier
    windows: Rows

    @torch.no_grad()
    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.model.features(torch.from_numpy(np.asarray(self.windows[rows]))).contiguous().numpy()


def store_features(model: Classifier, windows: np.ndarray, path: Path, cores: int) -> Rows:
    on_demand = _OnDemand(model, windows)
    with computing(1):
        first = on_demand[np.arange(1)][0]
        # Features as large as a huge cache of windows would only double it on disk.
        if isinstance(windows, np.memmap) and len(windows) * first.nbytes > max(STORED_BYTES, windows.nbytes / 2):
            return _OnDemand(model, _Mapped(Path(str(windows.filename)), windows.shape))
        blocks = np.split(np.arange(len(windows)), range(0, len(windows), model.signature.batch_size)[1:])
        with atomic(path) as scratch, scratch.open("wb") as sink, ThreadPoolExecutor(cores) as pool:  # noqa: SIM117
            with terminal.progress("Features") as advance:
                for begin in range(0, len(blocks), 8 * cores):
                    for features in pool.map(on_demand.__getitem__, blocks[begin : begin + 8 * cores]):
                        sink.write(features.astype(np.float32, copy=False).tobytes())
                    advance(begin / len(blocks))
    return _Mapped(path, (len(windows), *first.shape))
