"""Which channels are EEG: by their stated type, then by their names, then by how they behave."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from epinet.errors import listing, warn
from epinet.io import channels
from epinet.io.signals import Signal

INTRACRANIAL_KINDS = ("seeg", "ecog", "dbs", "ieeg")
BRAIN_KINDS = ("eeg", *INTRACRANIAL_KINDS)
_SLOWEST_HZ = 10
_SHORTEST_SHAFT = 4


def _words(pattern: str) -> str:
    return rf"(?<![A-Z])({pattern})(?![A-Z])"


_NEVER_EEG = {
    "another sensor": r"E[CKOM]G|RESP|FLOW|THOR|ABD|CHEST|CHIN|SNORE|PULS|PLETH|S[AP]O2|CO2|TEMP(?!ORAL)|PHOTIC|GYR"
    r"|ACCEL|GSR|VNS|PPG|HEART|MAGNETO|NASAL|POSITION|OPTICS|^\$|^MOT-|"
    + _words(r"LOC|ROC|HR|DC|IBI|ACC[XYZ]?|OSAT|EDA|ERG|LEGS?|ANALOG|DIGITAL"),
    "a marker or label": r"STATUS|TRIG|STIM|MARK|EVENT|ANNOT|LABEL|CLASS|TARGET|SEIZURE|SUBJECT|EPOCH|^Y$|"
    + _words("STI|MKR?|SYNC"),
    "a counter or clock": r"COUNTER|TIME|PACKET|" + _words("INDEX"),
    "a value that the device derives": r"INTERPOLATED|BATTERY|QUALITY|IMPEDANCE|HEADBAND|RAWCQ|^(POW|PM|EQ|FE)-|"
    + _words("CQ|HSI|BURSTS|SUPPR|DELTA|THETA|ALPHA|BETA|GAMMA"),
    "a reference or ground": r"^REF|^(GND|GROUND|CMS|DRL)$",
    "an unused input": r"^(OTHER|NOT-USED|UNUSED)\b",
}
# Also the names of depth electrodes: left and right occipital, anterior cingulate, right hippocampus…
_ALSO_SHAFTS = ("LOC", "ROC", "ACC", "HR", "TEMP", "ABD", "STI", "PM", "FE")
_SPARE_INPUT = re.compile(r"EXG\d|" + _words("AUX|BIP|MISC|EXT"))
# What clinical headboxes record beside a scalp montage.
_BESIDE_SCALP = re.compile(
    r"(X|PG|DIF|BP|BN|EL[AB]?|POLY?|PNG|[LR]AT|[LR]LEG|E)?\d{0,2}[+]?|PR|BEAT|POS|SD|AAV|AV|0V|BODY|MIC|SOUND|LIGHT"
    r"|LUC|RLC|LUE|RAE|[LR]?EYE.*|[LR]?ARM|DELT.*|TIB.*|MILO.*|SUBM.*|MENT.*|CANNULA|THERM.*|PRESS.*|OXY.*"
)


def reason_in_name(label: str) -> str:
    """Why a channel of this name is no EEG; empty if it may be."""
    if not re.search(r"\w", label.partition(" #")[0]) or re.fullmatch(r"-+\d+", label):
        return "it has no name"
    key = channels.canonical(label)
    return next((f"its name is that of {what}" for what, names in _NEVER_EEG.items() if re.search(names, key)), "")


def _stated_reason(signal: Signal, fastest: float) -> str:
    if signal.reason:
        return signal.reason
    if signal.kind and signal.kind not in BRAIN_KINDS:
        return f"its type is {signal.kind.upper()}"
    if signal.sfreq < _SLOWEST_HZ <= fastest:
        return f"its rate of {signal.sfreq:g} Hz is too low for EEG"
    return ""


def _is_marked_eeg(signal: Signal) -> bool:
    return bool(re.match(r"[SI]?EEG|ECOG", signal.name.upper()))


def _is_on_scalp(signal: Signal) -> bool:
    return channels.starts_at_electrode(signal.name) and not signal.intracranial


def _spelled(signals: Sequence[Signal]) -> list[Signal]:
    """Tell contacts from scalp electrodes, and number repeated labels."""
    names = [signal.name for signal in signals]
    # Polygraphic inputs are numbered too, and say nothing of the montage.
    company = ["" if reason_in_name(name) or _SPARE_INPUT.search(name.upper()) else name for name in names]
    contacts = [
        signal.kind in INTRACRANIAL_KINDS or signal.intracranial or looks_alike
        for signal, looks_alike in zip(signals, channels.look_alikes(company), strict=True)
    ]
    names = channels.distinct(names, list(map(channels.canonical, names, contacts)))
    return [replace(s, name=name, intracranial=is_it) for s, name, is_it in zip(signals, names, contacts, strict=True)]


def select_quietly(signals: Sequence[Signal], behaviour: Callable[[int], str] = lambda _: "") -> tuple[Signal, ...]:
    """Settle `is_eeg` and `reason`. `behaviour` tells why the signal at an index does not look like EEG."""
    signals = _spelled(signals)
    fastest = max(signal.sfreq for signal in signals)
    reasons = [_stated_reason(signal, fastest) for signal in signals]
    series = Counter(channels.stem(signal.name) for signal in signals)
    series.pop(None, None)
    for index, signal in enumerate(signals):
        stem = channels.stem(signal.name)
        if not (reasons[index] or signal.kind or (stem in _ALSO_SHAFTS and series[stem] >= _SHORTEST_SHAFT)):
            reasons[index] = reason_in_name(signal.name)

    possible = [index for index, reason in enumerate(reasons) if not reason]
    spare = [i for i in possible if not signals[i].kind and _SPARE_INPUT.search(signals[i].matched_as)]
    if len(spare) < len(possible):
        for index in spare:
            reasons[index] = "its name is that of an auxiliary input"
        possible = [index for index in possible if not reasons[index]]
    scalp = [i for i in possible if _is_on_scalp(signals[i])]
    unknown = [i for i in possible if i not in scalp and not signals[i].kind and not _is_marked_eeg(signals[i])]
    file_marks_eeg = 2 * sum(_is_marked_eeg(signals[index]) for index in scalp) > len(scalp)
    for index in unknown if scalp else ():
        stem = channels.stem(signals[index].name)
        # Where electrodes are the minority, whatever is numbered is a contact.
        if 2 * len(scalp) >= len(possible) or stem is None:
            is_contact = series[stem] >= _SHORTEST_SHAFT
            reasons[index] = _reason_beside_scalp(signals[index], is_contact, file_marks_eeg) or behaviour(index)
    return tuple(
        replace(signal, is_eeg=not reason, reason=reason) for signal, reason in zip(signals, reasons, strict=True)
    )


def _reason_beside_scalp(signal: Signal, is_contact: bool, file_marks_eeg: bool) -> str:
    """Why a channel of unknown name is left out of a recording that has scalp electrodes."""
    is_headbox_input = _BESIDE_SCALP.fullmatch(signal.matched_as.partition(" #")[0].split("-")[0])
    if is_headbox_input and not (is_contact and channels.stem(signal.name) in ("LAT", "RAT", "E")):
        return "its name is that of an auxiliary input"
    if is_contact:
        return ""
    if file_marks_eeg:
        return "the file marks its EEG channels as such, and not this one"
    if channels.microvolts_per(signal.stated_unit) is None:
        return "it has neither an electrode's name, as the others do, nor a voltage as its unit"
    return ""


def select(source: object, signals: Sequence[Signal], behaviour: Callable[[int], str]) -> tuple[Signal, ...]:
    """`select_quietly`, with a warning of the channels that are kept in doubt."""
    signals = select_quietly(signals, behaviour)
    kept = [signal for signal in signals if signal.is_eeg]
    unknown = [s.name for s in kept if not (s.kind or _is_on_scalp(s) or _is_marked_eeg(s))]
    if unknown and any(channels.is_electrode(signal.name) for signal in kept):
        warn(
            f"{source}: {listing(unknown)} are kept as EEG, though they are no scalp electrodes. "
            "To choose the channels yourself, set data.channels."
        )
    if misnamed := [signal.name for signal in kept if signal.kind == "eeg" and reason_in_name(signal.name)]:
        warn(f"{source}: {listing(misnamed)} are kept, since their stated type is EEG. Correct it if they are not.")
    return signals
