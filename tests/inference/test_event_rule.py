import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epinet
from epinet.inference.event_tracker import EventTracker, Rule, events_from_scores
from tests.helpers import eeg

SCORES = st.lists(st.sampled_from([0.0, 0.125, 0.5, 0.75, 1.0, np.nan]), min_size=1, max_size=25)


@given(st.lists(SCORES, min_size=1, max_size=3), st.sampled_from([1, 3, 5]), st.sampled_from([1.0, 4.0]))
def test_events_from_stored_scores_are_the_trackers(stretches, smooth, hop):
    expected, starts = [], []
    for number, scores in enumerate(stretches):
        own = 200.0 * number + hop * np.arange(len(scores))
        tracker, duration = EventTracker(Rule(0.5, smooth, 5, 1), [], own[0], hop, None), own[-1] + 4
        for start, score in zip(own, scores, strict=True):
            expected += tracker.add(start + 2, np.array([score]))
        duration += 0.5 * (number == len(stretches) - 1)
        expected += tracker.finish(duration)
        starts += list(own)
    scores = np.concatenate(stretches)
    events = events_from_scores(starts[::-1], scores[::-1], 4, hop, smooth=smooth, min_duration=5, duration=duration)
    found, wanted = ([x for e in each for x in (e.onset, e.end, e.confidence)] for each in (events, expected))
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize(("saved", "given", "found"), [(None, None, 1), (0.7, None, 0), (0.7, 0.5, 1)])
def test_the_threshold_is_the_one_given_else_the_models(cnn_run, monkeypatch, saved, given, found):
    model = dataclasses.replace(epinet.load_model(cnn_run.folder), threshold=saved)
    monkeypatch.setattr(type(model), "probabilities", lambda _, windows: np.tile([0.2, 0.2, 0.6], (len(windows), 1)))
    detector = epinet.Detector(model, 200, threshold=given)
    assert len(detector.feed(eeg(0, 1, 20)) + detector.finish()) == found
