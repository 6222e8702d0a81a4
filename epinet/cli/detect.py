"""`epinet detect`"""

import argparse
from pathlib import Path

from epinet import terminal
from epinet.cli.arguments import add_model, add_reading, recordings_in, refuse_overwriting
from epinet.errors import EpinetError, raise_together

_DETECTOR_OPTIONS = ("threshold", "hop", "min_duration", "smooth", "min_channels", "seizure_class")


def _outputs(source: Path, out: Path, timeline: Path | None) -> dict[Path, tuple[Path, Path | None]]:
    """Each recording's events file and picture. A folder's layout is mirrored under `out` and `timeline`."""
    from epinet.io.annotations.events import events_file_for

    if not source.is_dir():
        return {source: (out, timeline)}
    if out.resolve() == source.resolve() or out.suffix.lower() == ".tsv":
        raise EpinetError(f"--out {out}: for a folder of recordings, name another folder.")
    names = {path: events_file_for(path).relative_to(source) for path in recordings_in([source])}
    if len(set(names.values())) < len(names):
        raise EpinetError(f"{source}: two recordings differ only in their extension, and would share an events file.")
    return {path: (out / name, timeline and timeline / name.with_suffix(".png")) for path, name in names.items()}


def _protect(outputs: dict[Path, tuple[Path, Path | None]]) -> None:
    """Beside a BIDS recording, its events file is the reference, however much it looks like ours."""
    from epinet.io.annotations.events import events_file_for

    events = [out for out, _ in outputs.values()]
    runs = [*outputs, *(path for folder in {out.parent for out in events} for path in folder.glob("sub-*eeg.*"))]
    references = [events_file_for(path) for path in runs if path.name.startswith("sub-")]
    refuse_overwriting(events, [*outputs, *references], "detections")
    refuse_overwriting([timeline for _, timeline in outputs.values() if timeline], outputs, "picture")


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    add_model(parser)
    parser.add_argument("recording", metavar="RECORDING", type=Path, help="a file, or a folder of them")
    parser.add_argument("--out", required=True, type=Path, metavar="events.tsv", help="for a folder, a folder")
    add_reading(parser)
    parser.add_argument(
        "--timeline", type=Path, metavar="timeline.png", help="also draw the scores; for a folder, a folder"
    )
    parser.add_argument(
        "--threshold", type=float, help="on the smoothed seizure probability (the model's own, else 0.5)"
    )
    parser.add_argument("--hop", type=float, metavar="S", help="seconds between windows (a quarter of the window)")
    parser.add_argument("--min-duration", type=float, metavar="S", help="the shortest event, in seconds (10)")
    parser.add_argument("--smooth", type=int, metavar="N", help="an odd number of windows to average (3)")
    parser.add_argument("--min-channels", type=int, metavar="N", help="that must agree, for a one-channel model (1)")
    parser.add_argument("--seizure-class", metavar="NAME", help="where no class is named like a seizure")
    args = parser.parse_args(arguments)

    from epinet.inference.checkpoint import load_model
    from epinet.inference.detection import detect_recording, save_timeline
    from epinet.inference.detector import Detector, threshold_for
    from epinet.inference.prediction import read_for
    from epinet.io.annotations.events import write_events

    model, problems = load_model(args.model, trust_code=args.trust_code), []
    options = {key: value for key in _DETECTOR_OPTIONS if (value := getattr(args, key)) is not None}
    # Options that are wrong for every file are refused once, before any is read.
    Detector(model, model.signature.sfreq, **{**options, "min_channels": 1})
    outputs = _outputs(args.recording, args.out, args.timeline)
    _protect(outputs)
    scores: list[tuple[float, float]] = []
    for path, (out, timeline) in outputs.items():
        scores.clear()
        try:
            recording = read_for(model, path, args.sfreq, args.names)
            events = detect_recording(
                model, recording, (lambda *point: scores.append(point)) if timeline else None, **options
            )
        except EpinetError as error:
            problems.append(str(error))
            continue
        write_events(out, events, recording.duration, recording.start)
        if timeline:
            save_timeline(timeline, recording, scores, events, threshold_for(model, args.threshold))
        terminal.say(
            f"{path}: {len(events)} seizure{'s' * (len(events) != 1)} in {recording.duration:,.0f} s. Wrote {out}"
        )
    raise_together("Some recordings were not scanned", problems)
