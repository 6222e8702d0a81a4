"""`epinet detect` with a one-channel cnn11 on 19 channels at 256 Hz: speed and memory, start-up included."""

import tempfile
from pathlib import Path

import epinet
from benchmarks.long_files import write_hours
from benchmarks.measuring import python_process


def main(scratch: Path) -> None:
    run = epinet.cross_validate("model=cnn11", "data=demo", "split=holdout", out=scratch / "run")
    for hours in (2, 24):
        recording = write_hours(scratch / "long.edf", hours, seed=0)
        usage = python_process("-m", "epinet", "detect", run.folder, recording, "--out", scratch / "events.tsv")
        speed = 3600 * hours / usage.seconds
        print(f"{hours} h: {usage.seconds:.0f} s, {speed:.0f} times real time, {usage.resident_gb:.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
