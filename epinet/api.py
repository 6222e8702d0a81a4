"""The public functions, as `import epinet` offers them."""

import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epinet.errors import EpinetError
from epinet.io.channels import as_names
from epinet.io.reader import read_recording
from epinet.io.recording import Recording, from_array

# Reading a file should not wait for torch, so the rest is imported on use.
if TYPE_CHECKING:
    from epinet.evaluation.run import Run
    from epinet.inference.checkpoint import SavedModel

PathLike = str | os.PathLike[str]


def read(source: PathLike | np.ndarray, sfreq: float | None = None, names: Sequence[str] | None = None) -> Recording:
    """Read a file, or a (channels, time) array in µV. `sfreq` and `names` serve where the source does not say."""
    names = None if names is None else as_names(names)
    if isinstance(source, str | os.PathLike):
        return read_recording(source, sfreq, names)
    values = np.asarray(source)
    if values.ndim == 2 and values.shape[0] > values.shape[1]:
        raise EpinetError(f"The array: has shape {values.shape}, but must be (channels, time). Transpose it.")
    return from_array("The array", values, sfreq, names)


def load_model(path: PathLike, device: str = "cpu") -> "SavedModel":
    """Load a `model.ckpt`, or the one in a run folder. No code in the file is run."""
    from epinet.inference import checkpoint

    return checkpoint.load_model(path, device)


def predict(
    model: "SavedModel | PathLike",
    source: Recording | PathLike | np.ndarray,
    *,
    sfreq: float | None = None,
    channel: str | None = None,
    windows: bool = False,
) -> pd.DataFrame:
    """`file, predicted, p_<class>…` for the recording, or with `windows` a row for each window."""
    from epinet.inference.checkpoint import as_model
    from epinet.inference.prediction import predict_recording, read_for

    saved = as_model(model)
    if not isinstance(source, Recording | str | os.PathLike):
        source = read(source, sfreq)
    recording = source if isinstance(source, Recording) else read_for(saved, Path(source), sfreq)
    return predict_recording(saved, recording, channel, windows)


def cross_validate(*overrides: str, out: PathLike | None = None) -> "Run":
    """Do what `epinet train` does with these overrides, such as "model=pnn", and give the finished run."""
    from epinet.training import crossval
    from epinet.training.config import compose_config

    folder = Path(out) if out else Path(datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S-%f"))
    return crossval.cross_validate(compose_config(overrides), folder)
