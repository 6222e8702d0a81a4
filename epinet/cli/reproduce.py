"""`epinet reproduce`"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from epinet import terminal
from epinet.errors import EpinetError, raise_together, require_choice
from epinet.terminal import interval, percent
from epinet.training.papers import CLAIMS, PAPERS, Claim

if TYPE_CHECKING:
    from epinet.evaluation.run import Run


def _cells(finished: "Run | None") -> list[str]:
    if finished is None:
        return ["not run", ""]
    segment = finished.metrics["segment"]
    return [f"{percent(segment['accuracy'])} ({interval(segment['accuracy_ci'])})", finished.metrics["split"]["by"]]


def _verdict(claim: Claim, finished: "Run | None", quick: bool) -> str:
    if claim.on_other_data or quick or finished is None:
        return "on other data" if claim.on_other_data else ""
    low, high = finished.metrics["segment"]["accuracy_ci"]
    return (
        "not reproduced"
        if claim.accuracy / 100 > high
        else "exceeded"
        if claim.accuracy / 100 < low
        else "within interval"
    )


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    parser.add_argument("papers", metavar="PAPER", nargs="*", help=f"any of {', '.join(PAPERS)} (all)")
    parser.add_argument("--quick", action="store_true", help="about ten minutes, with fewer folds and epochs")
    parser.add_argument(
        "--out", type=Path, default=Path("reproduction"), metavar="DIR", help="finished runs there are kept"
    )
    args = parser.parse_intermixed_args(arguments)
    for paper in args.papers:
        require_choice("PAPER", paper, PAPERS)

    import pandas as pd

    from epinet.machine import usable_cores
    from epinet.storage import write_csv
    from epinet.training.config import compose_config
    from epinet.training.crossval import cross_validate

    out = args.out / "quick" if args.quick else args.out
    claims = [claim for claim in CLAIMS if claim.paper in (args.papers or PAPERS)]
    jobs = [
        (c, kind, out / c.paper / f"{c.name}_{kind}", words)
        for c in claims
        for kind, words in c.runs(args.quick).items()
    ]
    costs = [
        c.quick_core_s if args.quick else c.core_s
        for c, _, folder, _ in jobs
        if not (folder / "metrics.json").is_file()
    ]
    minutes = sum(costs) / min(usable_cores(), 3 if args.quick else 10) / 60
    terminal.note(
        f"{len(costs)} of {len(jobs)} runs to do: about {minutes:.0f} minutes on these cores. "
        "After an interruption, the same command goes on."
    )
    runs, problems = {}, []
    for claim, kind, folder, overrides in jobs:
        try:
            runs[claim, kind] = cross_validate(compose_config(overrides), folder, warn_of_split=False)
        except EpinetError as error:
            problems.append(str(error))

    header = [
        "Paper",
        "Experiment",
        "Published",
        "Its protocol",
        "Split",
        "Strictest",
        "Strictest split",
        "Published figure",
    ]
    rows = [
        [
            c.paper,
            c.name,
            f"{c.accuracy:g}",
            *_cells(own := runs.get((c, "paper"))),
            *_cells(runs.get((c, "strict"))),
            _verdict(c, own, args.quick),
        ]
        for c in claims
    ]
    label = "QUICK MODE: fewer folds and epochs, so these figures are no reproduction. " if args.quick else ""
    terminal.say(f"\n{label}Accuracy in % of held-out windows, with 95% intervals.\n")
    terminal.show_table(header, rows, text_columns=2)
    for name, caveat in {r.metrics["data"]["name"]: r.metrics["data"]["caveat"] for r in runs.values()}.items():
        if caveat:
            terminal.say(f"Caveat for {name}: {caveat}")
    if runs:
        write_csv(out / "table.csv", pd.DataFrame(rows, columns=header).assign(Mode="quick" if args.quick else "full"))
    raise_together("Some experiments were not run", list(dict.fromkeys(problems)))
