import numpy as np
import pytest

import epinet
from epinet.io.channels import canonical


@pytest.mark.parametrize(
    "spellings",
    [
        ("EEG FP1-REF", "Fp1-Avg", "fp1", "Fp1."),
        ("T3", "T7"),
        ("t4", "EEG T8-LE"),
        ("T5", "P7"),
        ("T6", "P8"),
        ("F7-T3", "F7-T7"),
    ],
)
def test_spellings_of_one_electrode(spellings):
    assert len(set(map(canonical, spellings))) == 1


def test_pairs_stay_pairs():
    assert len(set(map(canonical, ["Fp1", "FP1-F7", "F7-FP1", "FP1-F3"]))) == 4


def test_channels_are_picked_by_name_and_never_made_up():
    recording = epinet.read(np.ones((4, 9)), 100, ["EEG T3-REF", "EEG EKG1-REF", "Fp1", "Photic"])
    assert recording.left_out == ["EEG EKG1-REF", "Photic"]
    assert recording.pick(["fp1", "T7"]) == [2, 0]
    with pytest.raises(epinet.EpinetError, match="lacks the channels Cz"):
        recording.pick(["Fp1", "Cz"])
