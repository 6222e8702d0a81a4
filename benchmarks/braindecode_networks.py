"""Some of braindecode's networks, importable beside a CPU build of torch.

braindecode imports torchaudio, whose wheel on PyPI loads a library that needs CUDA's torch. None of these uses it.
"""

import sys
from types import SimpleNamespace
from typing import Any

try:
    import torchaudio  # noqa: F401
except OSError:
    without_library: Any = SimpleNamespace(
        _IS_TORCHAUDIO_EXT_AVAILABLE=False, fail_if_no_align=lambda function: function
    )
    for name in [name for name in sys.modules if name.startswith("torchaudio")]:
        del sys.modules[name]
    sys.modules["torchaudio._extension"] = without_library

from braindecode.models import EEGNet, ShallowFBCSPNet, SleepStagerChambon2018

__all__ = ["EEGNet", "ShallowFBCSPNet", "SleepStagerChambon2018"]
