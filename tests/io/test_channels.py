import numpy as np
import pytest

import epinet
from epinet.io.channels import canonical, keys, reference
from tests.helpers import write_edf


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


SCALP = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "Cz", "T3", "T4", "O1"]


def shaft(stem, count=8):
    return [f"{stem}{number}" for number in range(1, count + 1)]


def read_edf(tmp_path, names, **options):
    samples = np.random.default_rng(0).normal(0, 30, (len(names), 128))
    return epinet.read(write_edf(tmp_path / "a.edf", samples, 128, names, **options))


@pytest.mark.parametrize(
    ("label", "matched_as", "suffix"),
    [
        ("POL Fz", "FZ", ""),
        ("RAW_TP9", "TP9", ""),
        ("EEG.AF3", "AF3", ""),
        ("EEG C3-LER", "C3", "LER"),
        ("Fp1-G2", "FP1", "G2"),
        ("G1-G2", "G1-G2", ""),
        ("C3-AV", "C3", "AVG"),
        ("C3 - A1A2", "C3", "A1A2"),
        ("C3-A2", "C3-A2", ""),
        ("T3/T7", "T7", ""),
        ("Cz (µV)", "CZ", ""),
        ("P7-01", "P7-O1", ""),
        ("T8-P8-0", "T8-P8", ""),
        ("T8-P8-1", "T8-P8 #2", ""),
        ("T8-P8.1", "T8-P8 #2", ""),
        ("EEG F1-Ref-1", "F1 #2", "REF"),
        ("A1-2", "A1-2", ""),
    ],
)
def test_vendors_and_converters_spellings(label, matched_as, suffix):
    assert (canonical(label), reference(label)) == (matched_as, suffix)


def test_a_zero_is_an_o_only_among_electrodes():
    assert keys(["F7", "01", "02"]) == ["F7", "O1", "O2"]
    assert keys(["EEG 01", "EEG 02"]) == ["01", "02"]
    assert keys(["Cz", "01", "02", "03"]) == ["CZ", "01", "02", "03"]


@pytest.mark.filterwarnings("ignore::epinet.EpinetWarning")
@pytest.mark.parametrize(
    ("kept", "left_out"),
    [
        ([*shaft("A", 12), *shaft("LH")], ["EKG1", "DC01"]),
        ([*shaft("LOC"), *shaft("ACC"), "Cz"], ["ECG"]),
        ([name for bank in "ABCD" for name in shaft(bank, 32)], [*shaft("EXG"), "Status"]),
        ([*shaft("E", 128), "Cz"], []),
        ([*SCALP, *shaft("LA", 4)], ["LOC", "ROC"]),
        ([*SCALP, "Fz", "F11", "FT12"], ["VEOG"]),
        ([*SCALP, "LeftEar"], ["X1", "PG1", "E", "Photic", "LUE-RAE"]),
        ([f"EEG {name}" for name in SCALP], ["1", "2", "MK", "Belt"]),
        (["FP1-F7", "F7-CS2"], ["-", "."]),
    ],
    ids=["depth", "shafts named like sensors", "BioSemi", "EGI", "mixed", "Neuroscan", "headbox", "marked", "CHB-MIT"],
)
def test_which_channels_are_eeg(tmp_path, kept, left_out):
    recording = read_edf(tmp_path, kept + left_out)
    assert recording.channels == kept
    assert all(signal.reason for signal in recording.signals[len(kept) :])
    assert not any(signal.intracranial for signal in recording.signals if signal.name in SCALP and "Fp1" in kept)


def test_a_channel_kept_in_doubt_is_named(tmp_path):
    with pytest.warns(epinet.EpinetWarning, match="LeftEar are kept as EEG"):
        read_edf(tmp_path, [*SCALP, "LeftEar"])


@pytest.mark.filterwarnings("ignore::epinet.EpinetWarning")
def test_the_depth_contacts_t3_and_t7_are_two(tmp_path):
    recording = read_edf(tmp_path, shaft("T"))
    assert recording.channels == shaft("T")
    assert recording.pick(["T7", "t3"]) == [6, 2]
    with pytest.raises(epinet.EpinetError, match="lacks the channels T7"):
        read_edf(tmp_path, [*shaft("T", 4), *shaft("LH")]).pick(["T7"])


def test_the_users_list_outranks_the_reader(tmp_path):
    assert read_edf(tmp_path, ["Cz", "ECG"]).pick(["ecg"]) == [1]
