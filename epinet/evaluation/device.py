"""Tells whether the classes differ in traits of the device, and by more than brains do."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from epinet.data.segments import Segments, Task
from epinet.evaluation.confounds import LEAST_UNITS, SIGNIFICANCE, association
from epinet.evaluation.signal_facts import EEG_BANDS, MAINS, OUTER_BANDS

_MONTAGE_FIX = "Set data.montage=average or data.montage=bipolar, which gives all records one reference."
_BAND_FIX = "Set data.highpass and data.lowpass to a band that lies well within every device's."
# By the column of `Segments.records`.
HEADER_FIXES = {
    "reference": f"The channels' labels name other references in one class. {_MONTAGE_FIX}",
    "unit": "The files of one class state another unit: check that it is right, and that one device recorded both.",
    "prefiltering": f"The headers of one class state other filters. {_BAND_FIX}",
    "rate": "The classes were sampled at different rates. Set data.lowpass well below half of the lowest.",
}
_LOWPASS_CHOICES_HZ = (40, 35, 30, 25, 20, 15, 10)
_HARMLESS_LINE_DB = -30
_FINE_STEP_UV = 1e-4


class Measure(NamedTuple):
    """values: a row a record. Two classes must differ in every column, and in one direction; the first is tested.

    least: the smallest difference that counts. least_in_seizures: the same where one of the classes is seizures, for
    when the seizures are (lower, higher). says: a difference of this size in words.
    """

    name: str
    values: pd.DataFrame
    least: float
    least_in_seizures: tuple[float, float]
    says: Callable[[float], str]


class Trait(NamedTuple):
    """`measures` is empty where the data lacks what the trait `needs`. `removed_by` names a filter already set."""

    topic: str
    measures: Sequence[Measure]
    needs: str
    advice: str
    removed_by: str = ""
    all_clear: str = "does not tell the classes apart."


def _times(decibels: float) -> str:
    factor = 10 ** (decibels / 20)
    return f"{float(f'{factor:.2g}'):,g} times as large"


def _level_change(facts: pd.DataFrame, name: str, band: str, against: str, least: float, in_seizures: float) -> Measure:
    """A band must differ in itself as well as against its surroundings, or louder EEG would explain it."""
    values = pd.concat([facts[band] - facts[against], facts[band]], axis=1)
    return Measure(name, values, least, (in_seizures, in_seizures), lambda size: f"{size:.0f} dB higher")


def _mains(segments: Segments, facts: pd.DataFrame) -> Trait:
    seen = [mains for mains in MAINS if {f"{mains} Hz", f"beside {mains} Hz"} <= set(facts)]
    above_eeg = {mains: (facts[f"{mains} Hz"] - facts.get("level", np.nan)).quantile(0.9) for mains in seen}

    def is_removed_by(lowpass: float) -> bool:
        # The filter's slope is gentle: a cutoff of 40 Hz leaves enough of a strong line for a perfect score.
        return all(size - 20 * np.log10(1 + (m / lowpass) ** 8) < _HARMLESS_LINE_DB for m, size in above_eeg.items())

    removed_by, enough = "", next(filter(is_removed_by, _LOWPASS_CHOICES_HZ), _LOWPASS_CHOICES_HZ[-1])
    if segments.lowpass and segments.lowpass <= enough:
        removed_by = f"data.lowpass={segments.lowpass:g}"
    elif set(seen) <= set(segments.notch):
        removed_by = "data.notch"
    return Trait(
        "Mains",
        [_level_change(facts, f"the {m} Hz line", f"{m} Hz", f"beside {m} Hz", 6, 6) for m in seen],
        "a rate above 100 Hz and windows of a quarter second",
        f"A model can tell the classes by their mains interference. Set data.notch=[50,60] or data.lowpass={enough}.",
        removed_by,
    )


def _scale(facts: pd.DataFrame) -> Trait:
    # A gain multiplies every band alike, whereas seizures and slowing leave some band much as it was.
    values = facts.filter(["level", *(f"{low}-{high}" for low, high in EEG_BANDS)])
    measure = Measure("the amplitude", values, 3.5, (3.5, 18), lambda size: f"{_times(size)} in every band")
    return Trait(
        "Scale",
        [measure] if "level" in facts else [],
        "a signal between 2 and 30 Hz",
        "The amplitude differs as it does with another gain or unit. Check each file's unit and range with "
        "`epinet inspect`, and rescale those that are wrong.",
        all_clear="no class has a larger amplitude in every band, beyond what seizures explain.",
    )


def _offset(segments: Segments, facts: pd.DataFrame) -> Trait:
    # Lopsided discharges move the mean too, but by little beside their own size.
    least = facts["sd"].quantile(0.9) / 2 if "sd" in facts else 0
    measures = [
        Measure(name, facts[[column]], least, (2 * least, 2 * least), lambda size: f"{size:,.0f} µV higher")
        for name, column in (("the offset", "mean"), ("the size of the offset", "absolute mean"))
        if column in facts
    ]
    fix = f"data.highpass={segments.highpass:g} removes" if segments.highpass else "Set data.highpass=0.5 to remove"
    advice = f"The offset points to another amplifier in one class. {fix} the offset, but not what else may differ."
    return Trait("Offset", measures, "a signal that is not flat", advice)


def _reference(facts: pd.DataFrame) -> Trait:
    measures = []
    if "correlation" in facts:
        measures = [
            Measure("an average reference", facts[["sums to zero"]], 0.5, (0.5, 0.5), lambda _: "more common"),
            # A seizure may spread over all channels, or stay in one.
            Measure(
                "the channels' correlation", facts[["correlation"]], 0.25, (np.inf, np.inf), "{:.2f} higher".format
            ),
        ]
    return Trait("Reference", measures, "two channels or more", f"The reference seems to differ. {_MONTAGE_FIX}")


def _pass_band(segments: Segments, facts: pd.DataFrame) -> Trait:
    # A band that the user's filters cut off no longer matters.
    lowest, highest = 2 * (segments.highpass or 0), (segments.lowpass or np.inf) * 1.2
    bands = [f"{low}-{high}" for low, high in OUTER_BANDS if high >= lowest and low < highest]
    measures = [
        _level_change(facts, f"the power at {band.replace('-', '–')} Hz", band, "level", 12, 30)
        for band in bands
        if {band, "level"} <= set(facts)
    ]
    needs = "frequencies below 2 Hz or above 30 Hz that the filters let through"
    return Trait("Pass band", measures, needs, f"One class seems to be filtered otherwise. {_BAND_FIX}")


def _resolution(segments: Segments, facts: pd.DataFrame) -> Trait:
    measures = []
    if "step" in facts:
        stated = pd.to_numeric(segments.records.get("resolution", facts["step"]), errors="coerce")
        steps = np.fmax(facts["step"], stated).map(lambda step: float(f"{step:.3g}"))
        # A fine step that few records share was fitted to the file's amplitude, and says nothing of the device.
        is_shared = steps.map(steps.value_counts()) >= max(2, len(steps) / 10)
        steps = steps.where(is_shared | (steps > facts["sd"] / 100), 0).clip(_FINE_STEP_UV)
        values = 20 * np.log10(steps.to_frame())
        measures = [Measure("the step between sample values", values, 3.5, (3.5, 3.5), lambda _: "coarser")]
    advice = (
        "The resolution points to another device or export in one class. Export all records alike; "
        "data.lowpass=30 removes much of the rounding noise."
    )
    return Trait("Resolution", measures, "a signal that is not flat", advice)


def device_traits(segments: Segments, facts: pd.DataFrame) -> list[Trait]:
    return [
        _mains(segments, facts),
        _scale(facts),
        _offset(segments, facts),
        _reference(facts),
        _pass_band(segments, facts),
        _resolution(segments, facts),
    ]


def _excess(higher: np.ndarray, lower: np.ndarray, least_in_a_part: float) -> float:
    """By how much one class lies above another in every column, by medians. Quartiles show it where only a part does;
    that part may be seizures filed among other EEG, so it must differ by more."""
    first, second = (np.quantile(values, [0.5, 0.25, 0.75], axis=0) for values in (higher, lower))
    median, *quartiles = (first - second).min(1)
    return float(max(quartiles) if median < least_in_a_part <= max(quartiles) else median)


def strongest_difference(trait: Trait, task: Task, units: pd.DataFrame) -> str | None:
    """The difference between two classes that best predicts the label, if any is both large and unlikely by chance."""
    found, keys = [], [units[key].to_numpy() for key in ("target", "unit")]
    for measure in trait.measures:
        by_unit = measure.values.loc[units["record"]].groupby(keys).median()
        of_class = {task.classes[target]: own for target, own in by_unit.dropna().groupby(level=0)}
        for (name, higher), (other, lower) in itertools.permutations(of_class.items(), 2):
            is_seizure = name in task.seizure_classes
            in_seizures = is_seizure or other in task.seizure_classes
            least = measure.least_in_seizures[is_seizure] if in_seizures else measure.least
            if (size := _excess(higher.to_numpy(), lower.to_numpy(), measure.least_in_seizures[1])) < least:
                continue
            values = pd.concat([higher, lower]).iloc[:, 0].rename_axis(["target", "unit"]).rename("value")
            test = association("it", values.reset_index().assign(share=1.0))
            # Among few people nothing reaches significance, but a wide gap between the classes still deserves a word.
            is_apart = len(values) >= LEAST_UNITS and higher.iloc[:, 0].min() - lower.iloc[:, 0].max() >= least
            if test.p <= SIGNIFICANCE or (is_apart and min(len(higher), len(lower)) > 1):
                text = f"{measure.name} is {measure.says(size)} in {name} compared with {other}; {test}"
                found.append((test.accuracy, size / least, text))
    return max(found)[-1] if found else None
