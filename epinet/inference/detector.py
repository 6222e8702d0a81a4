"""Finds seizures in a stream of EEG, chunk by chunk, for files and for live use alike."""

import os
from collections.abc import Callable, Sequence

import numpy as np

from epinet.errors import EpinetError, listing, require_choice, require_count, require_number, warn
from epinet.features.conditioning import FLAT
from epinet.inference.checkpoint import SavedModel, as_model
from epinet.inference.event_tracker import DEFAULT_RULE, EventTracker, Rule
from epinet.inference.familiarity import TraitSample
from epinet.inference.prediction import model_channels
from epinet.io import channels as labels
from epinet.io.annotations.events import Event
from epinet.io.montage import BIPOLAR, LONGITUDINAL, Derivation, channels_in, derive, is_pair, longitudinal_pairs
from epinet.io.recording import Recording, check_finite, check_rate, from_array
from epinet.io.resampling import Resampler
from epinet.io.windows import WindowCutter

_HOPS_A_WINDOW = 4
_FLAT_S = 0.5
_WINDOWS_AT_ONCE = 32


def seizure_targets(model: SavedModel, seizure_class: str | None) -> list[int]:
    signature = model.signature
    if seizure_class is not None:
        require_choice("--seizure-class", seizure_class, signature.classes)
    elif not signature.seizure_classes:
        raise EpinetError(
            f"The model has no seizure class; its classes are {listing(signature.classes)}. Train on "
            "data with seizures, or name the class with --seizure-class."
        )
    return [signature.classes.index(name) for name in ([seizure_class] if seizure_class else signature.seizure_classes)]


def threshold_for(model: SavedModel, given: float | None) -> float:
    """The one given, else the one saved in the model, else the default."""
    return next(value for value in (given, model.threshold, DEFAULT_RULE.threshold) if value is not None)


def channels_for(model: SavedModel, recording: Recording) -> tuple[list[str], Derivation]:
    """The channels to scan. A one-channel model runs on every channel of its montage; any other needs its own."""
    signature = model.signature
    if len(signature.channels) > 1:
        return list(signature.channels), model_channels(model, recording)
    own, names = labels.canonical(signature.channels[0]), [recording.signals[index].name for index in recording.eeg]
    if signature.montage == BIPOLAR and not all(map(labels.is_unnamed, names)):
        pairs = channels_in(recording, BIPOLAR) if own in LONGITUDINAL else [own]
    else:
        pairs = longitudinal_pairs(recording) if own in LONGITUDINAL and not any(map(is_pair, names)) else []
    return (pairs, derive(recording, pairs)) if pairs else (names, Derivation.taking(recording.eeg))


class Detector:
    """Feed (channels, time) chunks in µV; each call gives the events that have ended. `finish` gives the last.

    `channels` names a chunk's rows, by default as the model does; the model's channels are derived from them.
    `threshold` is by default the model's own, or 0.5. `hop` and `min_duration` are seconds; `smooth` is an odd number
    of windows to average; `on_score` is called with each window's time and smoothed score. `trust_code` is as
    for `load_model`.
    """

    def __init__(
        self,
        model: SavedModel | str | os.PathLike[str],
        sfreq: float,
        channels: Sequence[str] | None = None,
        *,
        threshold: float | None = None,
        hop: float | None = None,
        min_duration: float = DEFAULT_RULE.min_duration,
        smooth: int = DEFAULT_RULE.smooth,
        min_channels: int = DEFAULT_RULE.min_channels,
        seizure_class: str | None = None,
        on_score: Callable[[float, float], None] | None = None,
        trust_code: bool = False,
    ) -> None:
        model = as_model(model, trust_code)
        signature = model.signature
        self._targets = seizure_targets(model, seizure_class)
        check_rate("Detector", sfreq)
        if threshold is not None:
            require_number("threshold", threshold, high=1)
        require_number("min_duration", min_duration, zero=True)
        require_count("smooth", smooth)
        require_count("min_channels", min_channels)
        if smooth % 2 == 0:
            raise EpinetError(f"smooth={smooth} must be odd, so that it centres on a window.")
        if hop is not None:
            require_number("hop", hop, high=(signature.window + 1) / signature.sfreq)
        names = labels.as_names(() if channels is None else channels) or list(signature.channels)
        self._width = len(names)
        layout = from_array("The stream", np.zeros((len(names), 1)), sfreq, names)
        scanned, self._derivation = channels_for(model, layout)
        self._rows = self._derivation.indices
        self._by_channel = len(signature.channels) == 1
        self._names = scanned if self._by_channel else []
        if len(self._names) == 1 and labels.is_unnamed(self._names[0]):
            self._names = []
        if min_channels > max(1, len(self._names)):
            raise EpinetError(f"min_channels={min_channels} needs a one-channel model and at least that many channels.")
        self._model, self._sfreq, self._on_score = model, sfreq, on_score
        self._rule = Rule(threshold_for(model, threshold), smooth, min_duration, min_channels)
        self._hop = max(1, round(hop * signature.sfreq) if hop else signature.window // _HOPS_A_WINDOW)
        self._sample, self._windows = TraitSample(signature), 0
        self._begin(0.0)

    def _begin(self, onset: float) -> None:
        signature = self._model.signature
        self._onset, self._fed = onset, 0
        self._resampler = Resampler(self._sfreq, signature.sfreq)
        self._cutter = WindowCutter(signature.window, self._hop)
        self._tracker = EventTracker(self._rule, self._names, onset, self._hop / signature.sfreq, self._on_score)

    @property
    def seconds(self) -> float:
        """The time reached, gaps included."""
        return self._onset + self._fed / self._sfreq

    def _flat(self, windows: np.ndarray) -> np.ndarray:
        """Which channels of each window are flat for half a second: far quieter than any training window."""
        length = windows.shape[-1]
        block = min(length, max(2, round(_FLAT_S * self._model.signature.sfreq)))
        blocks = windows[..., : length - length % block].reshape(*windows.shape[:2], -1, block)
        quietest = np.minimum(np.ptp(blocks, axis=-1).min(-1), np.ptp(windows[..., -block:], axis=-1))
        return quietest < max(FLAT, self._model.reference.low[0] / 4)

    def _scores(self, windows: np.ndarray) -> np.ndarray:
        """(windows, channels or 1), NaN where flat."""
        flat = self._flat(windows)
        if self._by_channel:
            inputs = windows[~flat][:, None]
        else:
            flat = flat.mean(1, keepdims=True) >= 0.5
            inputs = windows[~flat[:, 0]]
        scores = np.full(flat.shape, np.nan)
        scores[~flat] = self._model.probabilities(inputs)[:, self._targets].sum(1)
        return scores

    def _advance(self, chunk: np.ndarray, last: bool) -> list[Event]:
        signature = self._model.signature
        starts, windows = self._cutter.feed(self._derivation.apply(self._resampler.feed(chunk, last)))
        self._sample.add(windows)
        self._windows += len(windows)
        centres, events = self._onset + (starts + signature.window / 2) / signature.sfreq, []
        for begin in range(0, len(windows), _WINDOWS_AT_ONCE):
            part = slice(begin, begin + _WINDOWS_AT_ONCE)
            for centre, scores in zip(centres[part], self._scores(windows[part]), strict=True):
                events += self._tracker.add(float(centre), scores)
        return events + (self._tracker.finish(self.seconds) if last else [])

    def feed(self, chunk: np.ndarray) -> list[Event]:
        chunk = np.atleast_2d(np.asarray(chunk, dtype=np.float64))
        if chunk.ndim != 2 or len(chunk) != self._width:
            raise EpinetError(f"A chunk must have shape ({self._width}, samples), not {chunk.shape}.")
        chunk = chunk[self._rows]
        check_finite(chunk, "The chunk")
        self._fed += chunk.shape[1]
        return self._advance(chunk, last=False)

    def gap(self, resume_at: float) -> list[Event]:
        """End the present stretch; the next sample fed lies at `resume_at` seconds. No window or event spans a gap."""
        if not resume_at >= self.seconds - 2 / self._sfreq:
            raise EpinetError(f"A gap cannot end at {resume_at:g} s, before the {self.seconds:g} s already fed.")
        events = self._advance(np.empty((len(self._rows), 0)), last=True)
        self._begin(resume_at)
        return events

    def finish(self, source: str = "The stream") -> list[Event]:
        """The last events. Warns, naming `source`, if it was too short or unlike the training data."""
        events, signature = self.gap(self.seconds), self._model.signature
        if not self._windows:
            warn(
                f"{source} is shorter than one window ({signature.window / signature.sfreq:.1f} s), so nothing "
                "could be detected."
            )
        self._sample.warn_if_unlike(self._model.reference, source)
        return events
