import numpy as np
import pytest
import scipy.io

import epinet
from epinet import EpinetError
from tests.helpers import eeg

SAMPLES = eeg(2, 3, 4)
NAMES = ["Fp1", "Cz", "O2"]


@pytest.mark.parametrize("stored", [SAMPLES, SAMPLES.T])
def test_npy_in_either_orientation(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    recording = epinet.read(tmp_path / "a.npy", 200, NAMES)
    np.testing.assert_array_equal(recording.samples, SAMPLES)
    assert recording.channels == NAMES


def test_a_pickle_in_an_npy_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([print], dtype=object))
    with pytest.raises(EpinetError, match="plain numbers"):
        epinet.read(tmp_path / "a.npy", 200)


def test_mat_with_its_rate_and_names(tmp_path):
    content = {"rec": {"data": SAMPLES.T, "Fs": 200, "labels": np.array(NAMES, dtype=object), "time": np.arange(800)}}
    scipy.io.savemat(tmp_path / "a.mat", content, do_compression=True)
    recording = epinet.read(tmp_path / "a.mat")
    np.testing.assert_array_equal(recording.samples, SAMPLES)
    assert (recording.sfreq, recording.channels) == (200, NAMES)


def test_an_ambiguous_or_damaged_mat_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"before": SAMPLES, "after": SAMPLES})
    with pytest.raises(EpinetError, match="before, after"):
        epinet.read(tmp_path / "a.mat", 200)
    (tmp_path / "a.mat").write_text("not MATLAB")
    with pytest.raises(EpinetError, match="not a MATLAB file"):
        epinet.read(tmp_path / "a.mat", 200)


@pytest.mark.parametrize("name", ["a_raw.fif", "a.vhdr", "a.set"])
def test_formats_through_mne(tmp_path, name):
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(SAMPLES * 1e-6, mne.create_info(NAMES, 200, "eeg"), verbose="error")
    (raw.save if name.endswith("fif") else raw.export)(tmp_path / name, verbose="error")
    recording = epinet.read(tmp_path / name)
    np.testing.assert_allclose(recording.samples, SAMPLES, atol=1e-3)
    assert (recording.sfreq, recording.channels) == (200, NAMES)
