import io
import os
import sys

import pytest
import torch

import epinet
from epinet import EpinetError


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("fault", ["cut", "flipped", "text", "code", "newer", "module", "shape", "foreign"])
def test_a_bad_checkpoint_is_refused_and_never_run(cnn_run, tmp_path, fault):
    path, content = tmp_path / "bad.ckpt", (cnn_run.folder / "model.ckpt").read_bytes()
    good, middle = torch.load(io.BytesIO(content), weights_only=True), len(content) // 2
    bad = {
        "cut": content[:middle],
        "flipped": content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :],
        "text": b"hello",
        "code": {**good, "origin": MakesFolder(tmp_path / "ran")},
        "newer": {**good, "format": 99},
        "module": {**good, "model": {"family": "this"}},
        "shape": {**good, "signature": {**good["signature"], "window": 9999}},
        "foreign": {"weight": torch.ones(1)},
    }[fault]
    path.write_bytes(bad) if isinstance(bad, bytes) else torch.save(bad, path)
    with pytest.raises(EpinetError, match=r"bad\.ckpt"):
        epinet.load_model(path)
    assert not (tmp_path / "ran").exists() and "this" not in sys.modules
