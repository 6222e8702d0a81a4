"""Arguments that several commands share."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from epinet.errors import EpinetError


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=Path, help="a model.ckpt, or the run folder that holds one")


def add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sfreq", type=float, metavar="HZ", help="the sampling rate, for files that do not say")
    parser.add_argument(
        "--names",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help="the channels' names in order, for files that do not say",
    )


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for `epinet train`")


def recordings_in(paths: Iterable[Path]) -> list[Path]:
    """The files named, and the recordings under the folders named."""
    from epinet.io.reader import recordings_under

    files = []
    for path in paths:
        if not (found := recordings_under(path) if path.is_dir() else [path]):
            raise EpinetError(f"{path}: holds no recordings.")
        files += found
    return files


def refuse_overwriting(out: Path, inputs: Iterable[Path]) -> None:
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise EpinetError(f"{out}: is an input, and would be overwritten. Choose another name.")
