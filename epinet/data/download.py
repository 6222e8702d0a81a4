"""Fetches a data set from the first source that gives what was expected."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import pooch
from filelock import FileLock

from epinet import terminal
from epinet.errors import EpinetError

_TIMEOUT_S = (4, 30)


@dataclass(frozen=True)
class Source:
    """File names with their addresses, and the SHA-256 of those whose bytes are known."""

    urls: Mapping[str, str]
    sha256: Mapping[str, str] = field(default_factory=dict)


class _Meter:
    """The part of tqdm's interface that pooch calls."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self.total, self._done, self._advance = 0, 0, advance

    def update(self, size: int) -> None:
        self._done += size
        self._advance(min(1.0, self._done / self.total) if self.total else 0.0)

    def reset(self) -> None:
        self._done = 0

    def close(self) -> None:
        self._advance(1.0)


def _fetch(source: Source, folder: Path) -> None:
    pooch.get_logger().setLevel(logging.WARNING)
    for name, url in source.urls.items():
        with terminal.progress(f"Downloading {name}") as advance:
            downloader = pooch.HTTPDownloader(progressbar=_Meter(advance), chunk_size=1 << 16, timeout=_TIMEOUT_S)
            pooch.retrieve(url, source.sha256.get(name), fname=name, path=folder, downloader=downloader)


def download(folder: Path, sources: Sequence[Source], check: Callable[[Path], None], terms: str, by_hand: str) -> Path:
    """Fill `folder`, whole or not at all. `check` raises EpinetError if the files are not the expected ones."""
    if os.environ.get("EPINET_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        raise EpinetError(f"The {folder.name} data is not here, and EPINET_OFFLINE forbids a download.\n{by_hand}")
    terminal.note(terms)
    folder.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    with FileLock(folder.with_suffix(".lock")):
        if folder.is_dir() and any(folder.iterdir()):
            return folder
        for source in sources:
            scratch = Path(tempfile.mkdtemp(prefix=".download", dir=folder.parent))
            try:
                _fetch(source, scratch)
                check(scratch)
                scratch.replace(folder)
                return folder
            except (OSError, ValueError, EpinetError) as error:
                cause = str(error).replace(f"{scratch}{os.sep}", "").split(". ")[0]
                if not isinstance(error, EpinetError):
                    cause = "wrong SHA-256" if "SHA256" in str(error) else type(error).__name__
                failures.append(f"{urlsplit(next(iter(source.urls.values()))).netloc}: {cause}")
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
    raise EpinetError(f"The {folder.name} data could not be downloaded ({'; '.join(failures)}).\n{by_hand}")
