"""A first look at every record, which settles the channels, rate and window and gathers all problems."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epinet import terminal
from epinet.data.segments import Entry
from epinet.errors import EpinetError, listing, require_count, require_number, warn
from epinet.io import channels as labels
from epinet.io.recording import Recording, check_rate

_KEPT_VALUES = 1 << 26
_WHOLE_RECORD_UP_TO = 8192
_LONG_RECORD_WINDOW = 4096
_EVENT_WINDOW_S = 4


@dataclass(frozen=True)
class Windowing:
    """The user's choices, and the window that the model would like."""

    window: int | None = None
    overlap: float = 0.0
    max_windows: int | None = None
    channels: Sequence[str] | str | None = None
    resample: float | None = None
    highpass: float | None = None
    lowpass: float | None = None
    model_window: int | None = None

    def __post_init__(self) -> None:
        for key, least in (("window", 2), ("max_windows", 1)):
            if getattr(self, key) is not None:
                require_count(f"data.{key}", getattr(self, key), least)
        require_number("data.overlap", self.overlap, high=1, zero=True)
        if self.resample is not None:
            check_rate("data.resample", self.resample)
        for key in ("highpass", "lowpass"):
            if getattr(self, key) is not None:
                require_number(f"data.{key}", getattr(self, key))
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise EpinetError(f"data.highpass={self.highpass} must lie below data.lowpass={self.lowpass}.")


@dataclass(frozen=True)
class Surveyed:
    entry: Entry
    channels: list[str]
    left_out: list[str]
    sfreq: float
    longest_s: float
    duration: float
    kept: Recording | None

    def recording(self) -> Recording:
        return self.kept or self.entry.load()


@dataclass(frozen=True)
class Plan:
    records: list[Surveyed]
    channels: list[str]
    sfreq: float
    window: int
    record_samples: int | None


def _look(entries: Sequence[Entry], named: list[str] | None, problems: list[str]) -> list[Surveyed]:
    surveyed, values = [], 0
    with terminal.progress("Reading") as advance:
        for done, entry in enumerate(entries):
            advance(done / len(entries))
            try:
                recording = entry.load()
                chosen = recording.pick(named) if named else recording.eeg
            except EpinetError as error:
                problems.append(str(error))
                continue
            values += sum(signal.samples for signal in recording.signals)
            names = [recording.signals[index].name for index in chosen]
            surveyed.append(
                Surveyed(
                    entry,
                    [name for name in names if named or not labels.is_repeat(name)],
                    [
                        signal.name
                        for signal in recording.signals
                        if signal.name not in names or labels.is_repeat(signal.name)
                    ],
                    Counter(recording.signals[index].sfreq for index in chosen).most_common(1)[0][0],
                    max(stretch.duration for stretch in recording.stretches),
                    recording.duration,
                    recording if values <= _KEPT_VALUES else None,
                )
            )
    return surveyed


def _shared_channels(surveyed: list[Surveyed], only_common: bool, problems: list[str]) -> list[str]:
    """The channels that at least half of the records have; a record without one of them is a problem."""
    spelling: dict[str, str] = {}
    for name in (name for record in surveyed for name in record.channels):
        spelling.setdefault(labels.canonical(name), name)
    owned = [{labels.canonical(name) for name in record.channels} for record in surveyed]
    counts = Counter(key for keys in owned for key in keys)
    if all(len(keys) == 1 for keys in owned) and len(counts) > 1 and any(map(labels.is_unnamed, counts)):
        return labels.unnamed(1)
    chosen = [key for key in spelling if counts[key] >= (len(surveyed) if only_common else len(surveyed) / 2)]
    if not chosen:
        problems.append(f"The records share no EEG channel; among them they have {listing(spelling.values())}.")
    for record, keys in zip(surveyed, owned, strict=True):
        if missing := [spelling[key] for key in chosen if key not in keys]:
            problems.append(
                f"{record.entry.record}: lacks the channels {listing(missing)}. Leave it out, or set "
                "data.channels=common to use those that all records have."
            )
    if rare := [spelling[key] for key in spelling if key not in chosen]:
        warn(f"Left out, since not all records have them: {listing(rare, 24)}.")
    return [spelling[key] for key in chosen]


def _default_window(lengths: list[int], sfreq: float, by_events: bool, model_window: int | None) -> int:
    # One stray short file is reported as a problem; it does not shorten everyone's window.
    typical = int(np.median(lengths))
    longest = min(length for length in lengths if length >= typical / 4)
    if by_events:
        longest = min(longest, round(_EVENT_WINDOW_S * sfreq))
    return max(2, min(longest, model_window or (longest if longest <= _WHOLE_RECORD_UP_TO else _LONG_RECORD_WINDOW)))


def survey(entries: Sequence[Entry], options: Windowing, problems: list[str]) -> Plan | None:
    """Add what is wrong to `problems`. None means that no record could be read."""
    wanted = options.channels
    named = (
        None if wanted in (None, "common") else [wanted] if isinstance(wanted, str) else list(map(str, wanted or ()))
    )
    surveyed = _look(entries, named, problems)
    if not surveyed:
        return None
    channels = named or _shared_channels(surveyed, wanted == "common", problems)
    if not named and (others := list(dict.fromkeys(name for record in surveyed for name in record.left_out))):
        warn(f"Left out as not EEG, or as repeats: {listing(others, 40)}.")

    rates = Counter(record.sfreq for record in surveyed)
    sfreq = float(options.resample or max(rates, key=lambda rate: (rates[rate], -rate)))
    if len(rates) > 1 and not options.resample:
        warn(
            f"The records have several rates ({listing(f'{r:g}' for r in rates)} Hz); all are brought to {sfreq:g} Hz."
        )
    for key in ("highpass", "lowpass"):
        if (cutoff := getattr(options, key)) and cutoff >= sfreq / 2:
            problems.append(f"data.{key}={cutoff} is not below the Nyquist frequency of {sfreq / 2:g} Hz. Lower it.")

    lengths = [int(record.longest_s * sfreq + 1e-6) for record in surveyed]
    by_events = any(entry.seizures is not None for entry in entries)
    window = options.window or _default_window(lengths, sfreq, by_events, options.model_window)
    if window > max(lengths):
        problems.append(f"data.window={window} is longer than every record (at most {max(lengths)} samples). Lower it.")
    for record, length in zip(surveyed, lengths, strict=True):
        if length < window <= max(lengths):
            problems.append(
                f"{record.entry.record}: has {length} samples, fewer than one window of {window}. "
                "Leave it out, or lower data.window."
            )
        if late := [event for event in record.entry.seizures or () if event.onset >= record.duration]:
            problems.append(
                f"{record.entry.record}: lasts {record.duration:g} s, but its events file has a seizure "
                f"at {late[0].onset:g} s. Check that the times are in seconds."
            )
    uniform = len(set(lengths)) == 1 and list(rates) == [sfreq]
    return Plan(surveyed, channels, sfreq, window, lengths[0] if uniform else None)
