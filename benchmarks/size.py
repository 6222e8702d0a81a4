"""Time and memory as the data grows: Bonn's size and ten times that, then 10 GB of windows. Needs 13 GB of disk."""

import os
import tempfile
from pathlib import Path

from benchmarks.long_files import write_hours
from benchmarks.measuring import Usage, python_process

ONE_PROCESS = ("model=cnn11", "workers=1", "refit=false", "split=holdout")


def _train(folder: Path, *overrides: str) -> Usage:
    return python_process("-m", "epinet", "train", *ONE_PROCESS, *overrides, f"hydra.run.dir={folder}")


def ten_times_bonn(scratch: Path) -> None:
    for records in (500, 5000):
        data = f"data.subjects={records // 10}", "data.records=10", "split.by=linked"
        usage = _train(scratch / str(records), *data, "trainer.max_epochs=10")
        print(f"{records:,} records of 4,097 samples, 10 epochs: {usage.seconds:.0f} s, {usage.own_gb:.2f} GB")


def ten_gigabytes(scratch: Path) -> None:
    os.environ["EPINET_CACHE"] = str(scratch / "cache")
    for person in range(8):
        label = ("control", "epilepsy")[person % 2]
        write_hours(scratch / "data" / label / f"p{person}" / "rest.edf", 5, person, interictal=label == "epilepsy")
    data = "data=scalp", f"data.root={scratch / 'data'}", "data.overlap=0.75"
    usage = _train(scratch / "large", *data, "trainer.max_epochs=1")
    (windows,) = scratch.glob("cache/windows/*/windows.f32")
    size = windows.stat().st_size / 1e9
    print(f"{size:.1f} GB of windows, cut and trained for an epoch: {usage.seconds:.0f} s, {usage.own_gb:.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        ten_times_bonn(Path(folder))
        ten_gigabytes(Path(folder))
