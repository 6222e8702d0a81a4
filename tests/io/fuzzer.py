"""Mutates sound files and reads them, in a process of its own: python -m tests.io.fuzzer FOLDER ROUNDS [SEED]"""

import json
import random
import re
import resource
import signal
import sys
import traceback
import warnings
from pathlib import Path

import edfio
import numpy as np
import psutil

from epinet.errors import EpinetError
from epinet.io.annotations import seizures_of
from epinet.io.description import describe
from epinet.io.reader import read_recording

CPU_SECONDS, SPARE_BYTES = 10, 1 << 30
PIECES = [
    b"", b"0", b"-1", b"nan", b"inf", b"1e308", b"1e-308", b"99999999", b"9" * 400, b"-", b".", b",", b";", b"\t", b" ",
    b"\n", b'"', b"#", b"%", b":", b"\0", b"\xff", b"\x14", b"\x15", b"+", b"mV", b"T3", b"time", b"n/a", b"25:61:61",
    "²٣".encode(), b"boundary", b"\xef\xbb\xbf",
]  # fmt: skip
RECORDING = "sub-1_eeg.edf"


def edf():
    rng = np.random.default_rng(0)
    signals = [
        edfio.EdfSignal(rng.normal(0, 30, 4 * rate), rate, label=name, physical_dimension="uV")
        for name, rate in (("C3", 32), ("T3-Ref", 16))
    ]
    notes = [edfio.EdfAnnotation(1.5, 1, "seizure"), edfio.EdfAnnotation(2.25, 3, "boundary")]
    return edfio.Edf(signals, annotations=notes).to_bytes()


def monitor_row(n, a, b):
    return f"2021-03-03 09:30:00.{n // 3 * 12:03}," + (f"{a},{b}" if n % 9 else ",,blink")


def sound_files():
    """Each file's name and content. Those not named `a` are sidecars or annotations of RECORDING."""
    values = np.random.default_rng(0).normal(0, 30, (40, 20)).round(2).tolist()

    def table(head, row, width=2):
        return head + "\n".join(row(n, *values[n][:width]) for n in range(40))

    series = ",".join(f"X{n}" for n in range(20))
    summary = "Number of Seizures in File: 1\nSeizure Start Time: 1 seconds\nSeizure End Time: 2 seconds\n"
    times = "Registration start time: 23.59.59\nSeizure start time: 00.00.01\nSeizure end time: 00.00.02\n"
    texts = [
        ("a.csv", table("time (s),Fp1,Cz,label\n", lambda n, a, b: f"{n / 100},{a},{b},{n // 20}")),
        ("a.txt", table("% Units: mV\n% Interval: 4 ms\n", lambda n, a, b: f"{n % 16} {a} {b} {17 * 10**11 + 4 * n}")),
        ("a.csv", table("C3;C4\nuV;uV\n", lambda n, a, b: f"{a};{b}".replace(".", ","))),
        ("a.csv", table("TimeStamp,RAW_TP9,RAW_AF7,Elements\n", monitor_row)),
        ("a.csv", table(f"{series},y\n", lambda n, *row: ",".join(map(str, [*row, n % 2])), 20)),
        ("a.txt", table("", lambda n, a, b: str(a))),
        ("a.tsv", table("", lambda n, a, b: f"{n / 250}\t{a}\t{b}")),
        ("sub-1_channels.tsv", "name\ttype\tunits\tstatus\nC3\tEEG\tuV\tgood\nT3-Ref\tSEEG\tmV\tbad\n"),
        ("sub-1_eeg.json", '{"SamplingFrequency": 32, "RecordingDuration": 4}'),
        ("sub-1_events.tsv", "onset\tduration\teventType\trecordingDuration\n1.0\t2.0\tsz\t4\n3\tn/a\tblink\t4\n"),
        ("sub-1_eeg.csv_bi", "# duration = 4.00 secs\nchannel,start_time,stop_time,label\nTERM,1.0,2.0,seiz\n"),
        ("sub-1_eeg.tse", "version = tse_v1.0.0\n\n0.0 1.0 bckg 1.0\n1.0 4.0 fnsz 1.0\n"),
        ("chb01-summary.txt", f"File Name: {RECORDING}\n{summary}"),
        ("Seizures-list-PN00.txt", f"File name: {RECORDING}\n{times}"),
    ]
    encoded = [(name, text.encode()) for name, text in texts]
    return [*encoded, ("a.edf", edf()), ("a.edf", edf().replace(b"EDF+C", b"EDF+D"))]


def mutated(content, rng, keep_length):
    for _ in range(rng.choice([1, 1, 2, 5])):
        words = [match.span() for match in re.finditer(rb"[\w.+-]+", content)] or [(0, 0)]
        begin, end = rng.choice(words[: rng.choice([8, 40, len(words)])])
        if rng.random() < 0.3:
            begin = rng.randrange(len(content) + 1)
            end = begin + rng.choice([0, 1, 30])
        piece, action = rng.choice(PIECES), rng.random()
        if action < 0.08:
            content = content[:begin]
        elif keep_length:
            piece = piece[:8].ljust(min(8, end - begin))
            content = content[:begin] + piece + content[begin + len(piece) :]
        elif action < 0.2:
            content = content[:begin] + rng.choice([piece, content[begin:end]])[:30] * 20_000 + content[end:]
        elif action < 0.3:
            content = content.replace(content[begin:end] or b",", piece[:30])
        else:
            content = content[:begin] + piece + content[end:]
    return content[: 1 << 20]


def out_of_time(*_):
    raise KeyboardInterrupt(f"over {CPU_SECONDS} s")


def main(folder, rounds, seed=0):
    warnings.simplefilter("ignore")
    limit = psutil.Process().memory_info().vms + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    signal.signal(signal.SIGPROF, out_of_time)
    outcome = {"read": 0, "refused": 0, "failures": []}
    (folder / RECORDING).write_bytes(edf())
    for kind, (name, content) in enumerate(sound_files()):
        target = folder / (name if name.startswith("a.") else RECORDING)
        for number in range(rounds):
            rng = random.Random(f"{seed} {kind} {number}")
            (folder / name).write_bytes(mutated(content, rng, keep_length=name.endswith(".edf")))
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            try:
                recording = read_recording(target, rng.choice([None, 100]))
                json.dumps(describe(recording), allow_nan=False)
                seizures_of(target, recording)
                outcome["read"] += 1
            except EpinetError:
                outcome["refused"] += 1
            except (Exception, KeyboardInterrupt):
                outcome["failures"].append(f"{name}, kind {kind}, round {number}: {traceback.format_exc(limit=-3)}")
            signal.setitimer(signal.ITIMER_PROF, 0)
        (folder / name).unlink()
    print(json.dumps(outcome))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
