"""`epinet inspect`"""

import argparse
import json
from pathlib import Path

from epinet import terminal
from epinet.cli.arguments import add_reading

_ANNOTATIONS_SHOWN = 20


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    parser.add_argument("file", metavar="FILE", type=Path)
    add_reading(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    args = parser.parse_args(arguments)

    from epinet.io.description import describe
    from epinet.io.reader import read_recording

    found = describe(read_recording(args.file, args.sfreq, args.names))
    if args.json:
        print(json.dumps(found, indent=2))
        return
    started = f", from {found['start']}" if found["start"] else ""
    terminal.say(f"{args.file}: {found['duration_s']:g} s{started}, {len(found['channels'])} EEG channels\n")
    rows = [
        [
            one["name"],
            one["matched_as"],
            f"{one['sfreq']:g}",
            one["samples"],
            f"{one['mean_uv']:.2f}",
            f"{one['std_uv']:.2f}",
        ]
        for one in found["channels"]
    ]
    terminal.show_table(["Channel", "Matched as", "Hz", "Samples", "Mean (µV)", "SD (µV)"], rows, text_columns=2)
    if found["left_out"]:
        terminal.say("Left out as not EEG: " + ", ".join(one["name"] or "(no name)" for one in found["left_out"]))
    for start, end in found["gaps"]:
        terminal.say(f"Gap from {start:g} to {end:g} s")
    for note in found["annotations"][:_ANNOTATIONS_SHOWN]:
        terminal.say(f"Annotation at {note['onset']:g} s for {note['duration']:g} s: {note['text']}")
    if len(found["annotations"]) > _ANNOTATIONS_SHOWN:
        terminal.say(f"--json lists all {len(found['annotations'])} annotations.")
