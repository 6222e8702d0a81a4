"""Time and memory as the number of records grows: Bonn's size and ten times that."""

import tempfile
from pathlib import Path

from benchmarks.measuring import Usage, python_process

ONE_PROCESS = ("model=cnn11", "workers=1", "refit=false", "split=holdout")


def _train(folder: Path, *overrides: str) -> Usage:
    return python_process("-m", "epinet", "train", *ONE_PROCESS, *overrides, f"hydra.run.dir={folder}")


def ten_times_bonn(scratch: Path) -> None:
    for records in (500, 5000):
        data = f"data.subjects={records // 10}", "data.records=10", "split.by=linked"
        usage = _train(scratch / str(records), *data, "trainer.max_epochs=10")
        print(f"{records:,} records of 4,097 samples, 10 epochs: {usage.seconds:.0f} s, {usage.own_gb:.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        ten_times_bonn(Path(folder))
