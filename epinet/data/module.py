"""The base of all DataModules."""

import os
from typing import Any

from lightning import LightningDataModule

from epinet.data.segments import Segments
from epinet.data.source import EEGSource


class EEGDataModule(EEGSource, LightningDataModule):
    segments: Segments

    def __init__(self, root: str | os.PathLike[str] | None = None, **options: Any) -> None:
        LightningDataModule.__init__(self)
        EEGSource.__init__(self, root, **options)

    def setup(self, stage: str = "fit") -> None:
        self.segments = self.load_segments()
