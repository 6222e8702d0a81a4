"""What a channel's label and unit mean."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_REFERENCES = {"REF", "AVG", "AV", "AVE", "AVERAGE", "AR", "CAR", "LE"}
_ELECTRODE = re.compile(
    r"(N|FP|AF|AFP|AFF|F|FFC|FFT|FT|FC|FCC|FTT|T|C|CCP|TTP|TP|CP|CPP|TPP|P|PPO|PO|POO|O|OI|I|A|M|SP|CB)"
    r"(Z|[1-9]H?|10H?)"
)
_NOT_EEG = re.compile(
    r"E[CKOM]G|RESP|FLOW|THOR|ABD|CHEST|CHIN|SNORE|PULSE|PLETH|S[AP]O2|CO2|TEMP(?!ORAL)|STATUS|TRIG|STIM|MARK|EVENT|ANNOT"
    r"|PHOTIC|GYRO|ACCEL|COUNTER|INTERPOLATED|BATTERY|LABEL|CLASS|TARGET|SEIZURE|SUBJECT|TIME|EPOCH|EXG\d|GSR|VNS"
    r"|(?<![A-Z])(CQ|LOC|ROC|HR|DC|IBI|STI|ACC|BURSTS|SUPPR)(?![A-Z])|^(REF|Y$)"
)
_VOLTAGE = re.compile(r"(|m|milli|u|μ|mc|mu|micro|mikro|n|nano)[ -]?v(olts?)?")
_PREFIX_TO_MICRO = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
_UNNAMED = re.compile(r"CH\d+")


def microvolts_per(unit: str) -> float | None:
    """The factor from `unit` to µV, or None if it is no voltage."""
    match = _VOLTAGE.fullmatch(unicodedata.normalize("NFKC", unit).strip(" []()").casefold())
    return _PREFIX_TO_MICRO.get(match[1], 1.0) if match else None


def canonical(label: str) -> str:
    """One spelling for each electrode or bipolar pair: `EEG T3-REF` and `t7` both give `T7`."""
    label, _, copy = unicodedata.normalize("NFKC", label).upper().strip().partition(" #")
    label = re.sub(r"^EEG[\s_.:-]*(?=\w)", "", label)
    parts = [part for part in re.split(r"[\s_:.\-–−]+", label) if part]
    if len(parts) > 1 and parts[-1] in _REFERENCES:
        parts.pop()
    return "-".join(_OLD_NAMES.get(part, part) for part in parts) + (f" #{copy}" if copy else "")


def is_electrode(label: str) -> bool:
    """Whether the label names a 10-5 position, or a pair of them."""
    parts = canonical(label).partition(" #")[0].split("-")
    return len(parts) <= 2 and all(_ELECTRODE.fullmatch(part) for part in parts)


def as_names(given: str | Iterable[object]) -> list[str]:
    """Names from any sequence, or from one text such as `C3,C4`."""
    return [str(name).strip() for name in (given.split(",") if isinstance(given, str) else given)]


def unnamed(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def is_unnamed(label: str) -> bool:
    return bool(_UNNAMED.fullmatch(canonical(label)))


def is_repeat(label: str) -> bool:
    return " #" in label


def distinct(labels: Sequence[str]) -> list[str]:
    """Number the later copies of a label: `T8-P8`, `T8-P8 #2`."""
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        seen[canonical(label)] += 1
        copy = seen[canonical(label)]
        names.append(label if copy == 1 else f"{label} #{copy}")
    return names


def eeg_mask(labels: Sequence[str], may_be_voltage: Sequence[bool]) -> list[bool]:
    """Which channels are EEG. Where some are named as electrodes, the others must at least be marked `EEG`."""
    possible = [
        voltage and bool(re.search(r"\w", label)) and not _NOT_EEG.search(canonical(label))
        for label, voltage in zip(labels, may_be_voltage, strict=True)
    ]
    named = [
        ok and (is_electrode(label) or label.upper().startswith("EEG"))
        for label, ok in zip(labels, possible, strict=True)
    ]
    return named if any(named) else possible
