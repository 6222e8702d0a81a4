import dataclasses
import hashlib
import json
import shutil
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

from epinet import EpinetError, EpinetWarning
from epinet.data.corpora import ChbMitDataModule, SienaDataModule, TuszDataModule
from tests.data.server import serving
from tests.helpers import segments_of, write_edf

SFREQ, SECONDS, ONSET, END = 128, 32, 12, 28
ELECTRODES = ["FP1", "F7", "T7", "P7"]
PAIRS = ("FP1-F7", "F7-T7", "T7-P7")


def referential(seed, has_seizure):
    rng, time = np.random.default_rng(seed), np.arange(SECONDS * SFREQ) / SFREQ
    rhythm = 150 * np.sin(2 * np.pi * rng.uniform(3, 5) * time) * (time >= ONSET) * (time < END) * has_seizure
    return rng.normal(0, 15, (4, len(time))) + np.outer([1, -1, 1, -1], rhythm)


def write_chbmit(root):
    """With its changes of montage, and chb24, whose summary lists only the files with seizures."""
    for case in (1, 12, 21, 24):
        folder, lines = root / f"chb{case:02}", ["Data Sampling Rate: 256 Hz", "*****", "Channel 1: FP1-F7", ""]
        for run, has_seizure in (("09", True), ("10+", False)):
            name, x = f"chb{case:02}_{run}.edf", referential([case, has_seizure], has_seizure)
            if case == 12:
                write_edf(folder / name, x, SFREQ, [one + "-CS2" * has_seizure for one in ELECTRODES])
            else:
                pairs = x[:-1] - x[1:]
                write_edf(folder / name, [*pairs, -pairs[2], x[0]], SFREQ, [*PAIRS, "P7-T7", "-"])
            if has_seizure or case != 24:
                lines += [f"File Name: {name}", f"Number of Seizures in File: {int(has_seizure)}"]
            if has_seizure:
                lines += [f"Seizure Start Time: {ONSET} seconds", f"Seizure End Time: {END} seconds", ""]
                (folder / f"{name}.seizures").write_bytes(b"\0X\x17\xfc")
        (folder / f"chb{case:02}-summary.txt").write_text("\n".join(lines))
    (root / "RECORDS").write_text("chb01/chb01_09.edf\n")
    (root / "SHA256SUMS.txt").write_text(
        "".join(
            f"{hashlib.sha256(path.read_bytes()).hexdigest()} {path.relative_to(root).as_posix()}\n"
            for path in sorted(root.glob("*/*"))
        )
        + f"{'0' * 64} ../chb01_01.edf\n"
    )


def write_siena(root):
    for person, listed in ((1, "PN01.edf"), (6, "PNO6-1.edf"), (11, "PN11-.edf")):
        folder = root / f"PN{person:02}"
        names = ["EEG Fp1", "EEG F7", "EEG T3", "EEG T5", "EKG EKG"]
        write_edf(folder / f"{folder.name}-1.edf", referential(person, True)[[0, 1, 2, 3, 0]], SFREQ, names)
        (folder / f"Seizures-list-{folder.name}.txt").write_text(
            f"Seizure n 1\nFile name: {listed}\nRegistration start time: 23.59.40\nRegistration end time: 00.00.12\n"
            "Seizure start time: 23.59.52\nSeizure end time: 00.00.08\n"
        )
    (root / "subject_info.csv").write_text("patient_id, age_years\nPN01,46\n")


def write_tusz(root):
    for number, part in enumerate(["train", "train", "dev", "eval"]):
        person, reference = f"aaaaaaa{'bcde'[number]}", ("REF", "LE")[number % 2]
        for token, has_seizure in enumerate([True, False]):
            path = root / f"edf/{part}/{person}/s001_2008/01_tcp_ar/{person}_s001_t00{token}.edf"
            names = [f"EEG {name}-{reference}" for name in ("FP1", "F7", "T3", "T5")]
            write_edf(path, referential([number, token, 7], has_seizure), SFREQ, names)
            for suffix, channel, kind in ((".csv_bi", "TERM", "seiz"), (".csv", "F7-T3", "fnsz")):
                row = f"{ONSET},{END},{kind}" if has_seizure else f"0,{SECONDS},bckg"
                path.with_suffix(suffix).write_text(
                    f"# duration = {SECONDS}.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"
                    f"{channel},{row},1.0000\n"
                )


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    root = tmp_path_factory.mktemp("corpora")
    for name, write in (("chbmit", write_chbmit), ("siena", write_siena), ("tusz", write_tusz)):
        write(root / name)
    return root


def entries(module):
    problems = []
    found = module.kept_entries(problems)
    assert problems == []
    return found


@pytest.mark.parametrize(("name", "other"), [("chbmit", "siena"), ("siena", "tusz"), ("tusz", "chbmit")])
def test_a_corpus_is_audited_and_trained_on_and_its_model_finds_another_ones_seizures(cli, mocks, name, other):
    data = f"data={name}", f"data.root={mocks / name}"
    for command in (
        ("audit", *data),
        ("train", "model=stats_mlp", "model.epochs=15", *data, "workers=1", "hydra.run.dir=run"),
        ("detect", "run", mocks / other, "--out", "found", "--hop", 4),
    ):
        assert (outcome := cli(*command)).code == 0, outcome.err
    held_out = set(pd.read_csv("run/predictions.csv")["subject"])
    assert len(held_out) == (1 if name == "tusz" else 3)
    scores = json.loads(cli("score", mocks / other, "found", "--json").out)
    counts = {"siena": (3, 3), "tusz": (4, 4), "chbmit": (4, 3)}[other]
    assert (scores["seizures"], len(scores["subjects"])) == counts
    assert (scores["sensitivity"], scores["false_alarms"]) == (1, 0)


def test_chb_mit_has_one_montage_and_chb21_is_chb01(mocks):
    segments = segments_of("data=chbmit", f"data.root={mocks / 'chbmit'}")
    table = segments.table
    assert segments.channels == PAIRS
    assert table[table["subject"] == "chb01"]["record"].unique().tolist() == [
        f"chb{case}_{run}" for case in ("01", "21") for run in ("09", "10+")
    ]
    assert table[table["label"] == "seizure"]["start_s"].tolist() == 4 * [12, 16, 20, 24]


def test_people_and_files_are_chosen(mocks):
    def records(**options):
        return [entry.record for entry in entries(ChbMitDataModule(mocks / "chbmit", **options))]

    assert records(people=["chb01"], exclude=["chb21", "chb01_10+.edf"]) == ["chb01_09"]
    with pytest.warns(EpinetWarning, match="Only recordings with seizures"):
        assert records(people=["chb24"], only_seizure_files=True) == ["chb24_09"]
    with pytest.raises(EpinetError, match=r"data.people: .* named chb99"):
        records(people=["chb99"])


def test_tusz_knows_its_parts(mocks):
    parts = {entry.subject[-1]: entry.metadata["part"] for entry in entries(TuszDataModule(mocks / "tusz"))}
    assert parts == {"b": "train", "c": "train", "d": "dev", "e": "eval"}


@pytest.mark.parametrize(
    ("module", "removed"),
    [(ChbMitDataModule, "chb24/*-summary.txt"), (SienaDataModule, "PN06/*.txt"), (TuszDataModule, "**/*e_*t001.csv*")],
)
def test_a_recording_without_its_annotations_is_not_taken_as_free_of_seizures(mocks, tmp_path, module, removed):
    root = shutil.copytree(mocks / module.name, tmp_path / "copy")
    for path in list(root.glob(removed)):
        path.unlink()
    problems = []
    module(root).entries(problems)
    assert "are unknown" in problems[-1]


@pytest.fixture
def physionet(mocks, monkeypatch, tmp_path):
    """Only the second mirror has the files."""
    root = mocks / "chbmit"
    files = {f"/second/chbmit/1.0.0/{p.relative_to(root).as_posix()}": p.read_bytes() for p in root.rglob("*.*")}
    index = hashlib.sha256((root / "SHA256SUMS.txt").read_bytes()).hexdigest()
    monkeypatch.setattr(ChbMitDataModule, "project", dataclasses.replace(ChbMitDataModule.project, index_sha256=index))
    with serving(monkeypatch, tmp_path, files) as server:
        yield server


def fetched(server):
    return [path.rpartition("/")[2] for path in server.asked if path.startswith("/second") and path.endswith(".edf")]


@pytest.mark.filterwarnings("ignore::epinet.EpinetWarning")
def test_only_what_is_chosen_is_downloaded_and_only_once(physionet, capsys, monkeypatch):
    with pytest.raises(EpinetError, match=r"data.people=all \(42 GB\)"):
        entries(ChbMitDataModule())
    assert physionet.asked == []
    assert len(entries(ChbMitDataModule(people=["chb01"], only_seizure_files=True))) == 2
    size = 2 * len(physionet.files["/second/chbmit/1.0.0/chb01/chb01_09.edf"])
    assert f"Downloading 2 files, {size / 1000:.1f} kB" in capsys.readouterr().err
    assert len(entries(ChbMitDataModule(people=["chb21"]))) == 2
    assert fetched(physionet) == ["chb01_09.edf", "chb21_09.edf", "chb21_10+.edf"]
    monkeypatch.setenv("EPINET_OFFLINE", "1")
    assert len(entries(ChbMitDataModule(people=["chb21"]))) == 2
    with pytest.raises(EpinetError, match="EPINET_OFFLINE"):
        entries(ChbMitDataModule(people="all"))


@pytest.mark.parametrize("name", ["SHA256SUMS.txt", "chb24/chb24-summary.txt", "chb24/chb24_09.edf"])
def test_an_altered_file_is_refused_and_the_next_run_completes(physionet, tmp_path, name):
    sound = physionet.files[url := f"/second/chbmit/1.0.0/{name}"]
    physionet.files[url] = sound + b"\n"
    with pytest.raises(EpinetError, match="wrong SHA-256"):
        entries(ChbMitDataModule(people=["chb24"]))
    assert not (tmp_path / "data/chbmit" / name).exists()
    physionet.files[url] = sound
    assert len(entries(ChbMitDataModule(people=["chb24"]))) == 2


def test_a_download_too_large_for_the_disk_is_not_begun(physionet, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    with pytest.raises(EpinetError, match=r"has 1.0 kB free"):
        entries(ChbMitDataModule(people="all"))
    assert fetched(physionet) == []
