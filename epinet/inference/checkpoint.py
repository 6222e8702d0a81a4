"""`model.ckpt`: tensors and plain values only. Loading one never runs or imports what it names."""

import io
import os
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from epinet import __version__
from epinet.errors import EpinetError, warn
from epinet.inference.familiarity import Reference
from epinet.io.limits import open_zip
from epinet.machine import computing
from epinet.models.base import Classifier, Signature
from epinet.models.registry import build_model
from epinet.storage import require_format, write_bytes

FORMAT = 1


@dataclass(frozen=True, repr=False)
class SavedModel:
    classifier: Classifier
    reference: Reference
    origin: dict[str, Any]

    @property
    def signature(self) -> Signature:
        return self.classifier.signature

    def probabilities(self, windows: np.ndarray) -> np.ndarray:
        """(N, channels, window) in µV at the model's rate to (N, classes)."""
        signature, windows = self.signature, np.asarray(windows)
        if windows.shape[1:] != (expected := (len(signature.channels), signature.window)):
            raise EpinetError(
                f"The windows have shape {windows.shape}; this model takes (N, {expected[0]}, {expected[1]})."
            )
        size, threads = signature.batch_size, torch.get_num_threads()
        batches = [windows[begin : begin + size] for begin in range(0, len(windows), size)]
        if len(batches) > 1 and threads > 1 and self.classifier.device.type == "cpu":
            # A batch to a thread is faster than every thread on each small operation.
            with computing(1), ThreadPoolExecutor(threads) as pool:
                return np.concatenate(list(pool.map(self._classify, batches)))
        return np.concatenate([np.empty((0, len(signature.classes)), np.float32), *map(self._classify, batches)])

    def _classify(self, windows: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            batch = torch.from_numpy(np.array(windows, np.float32, order="C"))
            # The copy frees the tensor, which would fragment the heap while further batches run.
            return self.classifier(batch.to(self.classifier.device)).cpu().numpy().copy()

    def warn_if_simulated(self) -> None:
        if self.origin.get("simulated"):
            warn("This model was trained on simulated EEG, and says nothing about real recordings.")

    def save(self, path: str | os.PathLike[str]) -> None:
        save_model(Path(path), self.classifier, self.reference, self.origin)

    def __repr__(self) -> str:
        signature = self.signature
        return (
            f"<{self.classifier.options.get('name')}: {len(signature.channels)} × {signature.window} samples at "
            f"{signature.sfreq:g} Hz to {', '.join(signature.classes)}>"
        )


def save_model(path: Path, model: Classifier, reference: Reference, origin: Mapping[str, Any]) -> None:
    checkpoint = {
        "format": FORMAT,
        "epinet": __version__,
        "model": model.options,
        "signature": asdict(model.signature),
        "reference": asdict(reference),
        "origin": dict(origin),
        "state_dict": {name: tensor.cpu() for name, tensor in model.state_dict().items()},
    }
    torch.save(checkpoint, content := io.BytesIO())
    write_bytes(path, content.getvalue())


def _read(path: Path) -> Any:
    try:
        # torch does not check the archive's sums, so a flipped bit would pass for a weight.
        with open_zip(path, path) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if archive.testzip() is None:
                return torch.load(path, map_location="cpu", weights_only=True)
        raise ValueError("wrong checksum")
    except Exception as error:  # The unpickler raises many kinds.
        raise EpinetError(
            f"{path}: is damaged, or is no epinet checkpoint (it may hold only tensors and plain values). "
            "Copy it again, or train again."
        ) from error


def load_model(path: str | os.PathLike[str], device: str = "cpu") -> SavedModel:
    """Load a checkpoint, or the one in a run folder."""
    path = Path(path).expanduser()
    path = path / "model.ckpt" if path.is_dir() else path
    if not path.is_file():
        raise EpinetError(f"{path}: no such file. Give a model.ckpt, or the run folder that holds one.")
    checkpoint = _read(path)
    require_format(path, checkpoint, FORMAT)
    try:
        with torch.random.fork_rng([]):
            model = build_model(checkpoint["model"], Signature(**checkpoint["signature"]))
        model.restore(checkpoint["state_dict"])
        if not all(tensor.isfinite().all() for tensor in model.state_dict().values()):
            raise ValueError("some weights are NaN")
        saved = SavedModel(model.eval(), Reference(**checkpoint["reference"]), dict(checkpoint["origin"]))
    except (EpinetError, KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:160]
        raise EpinetError(f"{path}: is damaged, or from a newer epinet ({type(error).__name__}: {cause}).") from error
    model.to(device)
    return saved


def as_model(model: SavedModel | str | os.PathLike[str]) -> SavedModel:
    return load_model(model) if isinstance(model, str | os.PathLike) else model
