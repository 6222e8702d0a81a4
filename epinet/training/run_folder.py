"""A run folder while it is being filled: who may write to it, and which folds are finished."""

import io
import json
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from epinet.data.splits import Fold
from epinet.errors import EpinetError, listing
from epinet.evaluation.run import FORMAT, flattened
from epinet.storage import read_json, write_bytes, write_json, write_text
from epinet.training.fitting import Scored

# These change no result. The data is known by its hash, wherever it lies.
_FREE_KEYS = ("workers", "data.root")
_RESULTS = ("predictions.csv", "metrics.json", "model.ckpt", "folds")


def config_changes(before: Mapping[str, Any], after: Mapping[str, Any], free: tuple[str, ...] = ()) -> list[str]:
    old, new = flattened(before), flattened(after)
    return [
        f"{key}={old.get(key)}, not {new.get(key)}"
        for key in {**old, **new}
        if old.get(key) != new.get(key) and key not in (*_FREE_KEYS, *free)
    ]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def scratch(self) -> Path:
        return self.path / ".scratch"

    @property
    def checkpoint(self) -> Path:
        return self.path / "model.ckpt"

    @property
    def is_finished(self) -> bool:
        return (self.path / "metrics.json").is_file()

    def board(self, name: str = "") -> Path:
        return self.path / "tensorboard" / name

    def _fold_file(self, fold: Fold) -> Path:
        return self.path / "folds" / f"{fold_name(fold)}.npz"

    def save_fold(self, fold: Fold, scored: Scored) -> None:
        arrays: dict[str, Any] = {"test": fold.test, "probabilities": scored.probabilities, "seconds": scored.seconds}
        if scored.votes is not None:
            arrays["votes"] = scored.votes
        np.savez(content := io.BytesIO(), **arrays, fitted=json.dumps(scored.fitted))
        write_bytes(self._fold_file(fold), content.getvalue())

    def load_fold(self, fold: Fold) -> Scored | None:
        """None for a fold that has yet to be run, or must be run again."""
        try:
            with np.load(self._fold_file(fold), allow_pickle=False) as saved:
                if not np.array_equal(saved["test"], fold.test):
                    return None
                return Scored(
                    saved["probabilities"],
                    saved.get("votes"),
                    json.loads(str(saved["fitted"])),
                    float(saved["seconds"]),
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def _check_same_run(self, config: Mapping[str, Any], digest: str) -> None:
        mend = "Give another folder (to `epinet train`, with hydra.run.dir=DIR or hydra.sweep.dir=DIR)."
        if not (self.path / "run.json").is_file():
            raise EpinetError(f"{self.path}: holds other results, which would be overwritten. {mend}")
        begun = read_json(self.path / "run.json", FORMAT)
        if changes := config_changes(begun["config"], config):
            raise EpinetError(f"{self.path}: holds a run with another config ({listing(changes, 3)}). {mend}")
        if begun["data_hash"] != digest:
            raise EpinetError(f"{self.path}: holds a run on other data, or the data has changed since. {mend}")

    @contextmanager
    def claimed(self, config: Mapping[str, Any], digest: str, hydra_files: Mapping[str, str]) -> Iterator[None]:
        """Begin a run here, or go on with the same run."""
        lock = FileLock(self.path / ".lock", timeout=2)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise EpinetError(
                f"{self.path}: another run is writing here. Wait for it, or give another folder."
            ) from None
        except OSError as error:
            raise EpinetError(f"{self.path}: cannot be written: {error.strerror}.") from error
        try:
            if any((self.path / name).exists() for name in _RESULTS):
                self._check_same_run(config, digest)
            else:
                write_json(self.path / "run.json", {"format": FORMAT, "data_hash": digest, "config": config})
                for name, text in {"config.yaml": OmegaConf.to_yaml(dict(config)), **hydra_files}.items():
                    write_text(self.path / ".hydra" / name, text)
            for leftover in self.path.rglob(".*.partial*"):
                leftover.unlink()
            yield
        finally:
            shutil.rmtree(self.scratch, ignore_errors=True)
            lock.release()


def fold_name(fold: Fold) -> str:
    return f"repeat{fold.repeat}_fold{fold.fold}"
