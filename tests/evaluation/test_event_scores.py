import json

import pytest

from epinet import EpinetError, EpinetWarning
from epinet.evaluation.event_scores import score_events
from tests.helpers import eeg, write_edf, write_events


@pytest.mark.parametrize(
    ("true", "claimed", "counts"),
    [
        ([(1000, 50)], [(965, 10)], (1, 1, 0)),
        ([(1000, 50)], [(950, 10)], (1, 0, 1)),
        ([(1000, 50)], [(1105, 10)], (1, 1, 0)),
        ([(1000, 50)], [(1115, 10)], (1, 0, 1)),
        ([], [(100, 10), (190, 10), (400, 10)], (0, 0, 2)),
        ([(1000, 400)], [(1010, 10)], (2, 1, 0)),
        ([(1000, 250), (1010, 10)], [(1240, 5)], (1, 1, 0)),
    ],
)
def test_szcores_rules(tmp_path, true, claimed, counts):
    scores = score_events(
        write_events(tmp_path / "a.tsv", true, 43200), write_events(tmp_path / "b.tsv", claimed, 43200)
    )
    assert (scores["seizures"], scores["found"], scores["false_alarms"]) == counts
    assert scores["false_alarms_per_day"] == 2 * counts[2]


def test_folders_sum_by_subject_and_count_missing_files(tmp_path):
    for name, seizures in {"1_run-1": [(100, 20)], "1_run-2": [(100, 20), (900, 20)], "2_run-1": [(100, 20)]}.items():
        write_events(tmp_path / f"ref/sub-{name[0]}/sub-{name}_events.tsv", seizures, 3600)
    for name in ("1_run-1", "2_run-1", "2_run-2"):
        write_events(tmp_path / f"hyp/sub-{name}_events.tsv", [(100, 20)], 3600)
    with pytest.warns(EpinetWarning, match="count as"):
        scores = score_events(tmp_path / "ref", tmp_path / "hyp")
    assert (scores["sensitivity"], scores["pooled"]["sensitivity"]) == pytest.approx((2 / 3, 1 / 2))
    assert scores["subjects"]["sub-2"]["false_alarms_per_day"] == 12


def test_files_of_different_recordings_are_refused(tmp_path):
    with pytest.raises(EpinetError, match="one recording"):
        score_events(write_events(tmp_path / "a.tsv", [], 3600), write_events(tmp_path / "b.tsv", [], 60))


def test_the_three_real_examples_score_against_themselves(cli, real_data):
    for path in real_data("events").iterdir():
        scores = json.loads(cli("score", path, path, "--json").out)
        assert (scores["f1"], scores["false_alarms_per_day"]) == (1, None if "chb" in path.name else 0)
        assert "100.00" in cli("score", path, path, "--duration", 3600).out


@pytest.mark.parametrize("name", ["night_eeg.edf", "night_ieeg.edf", "night.EDF", "night.rec"])
def test_the_length_comes_from_the_recording_beside_the_reference(tmp_path, name):
    write_edf(tmp_path / name, eeg(0, 1, 60), 200, ["C3"])
    (tmp_path / "night_events.tsv").write_text("onset\tduration\teventType\n")
    (tmp_path / "found.tsv").write_text("onset\tduration\teventType\n10\t20\tsz\n")
    assert score_events(tmp_path / "night_events.tsv", tmp_path / "found.tsv")["false_alarms_per_day"] == 24 * 60
