import errno
import os

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epinet import EpinetError, storage


def test_a_full_disk_leaves_the_old_file_and_no_scraps(tmp_path, monkeypatch):
    target = tmp_path / "metrics.json"
    target.write_text("old")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(EpinetError, match=r"metrics\.json.*No space left"):
        storage.write_text(target, "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@given(st.lists(st.text("=+-@' \t\",aN0é", max_size=5), min_size=1, max_size=4))
def test_names_stay_text_in_a_spreadsheet_and_read_back_the_same(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    storage.write_csv(path, pd.DataFrame({"name": names, "value": -1.5}))
    raw = pd.read_csv(path, dtype=str, keep_default_na=False)
    assert not raw["name"].str.lstrip().str.startswith(("=", "+", "-", "@")).any()
    assert set(raw["value"]) == {"-1.5"}
    assert storage.read_csv(path, ["name"])["name"].tolist() == names


def test_a_newer_format_is_refused(tmp_path):
    storage.write_json(tmp_path / "a.json", {"format": 2})
    with pytest.raises(EpinetError, match="Upgrade"):
        storage.read_json(tmp_path / "a.json", 1)
