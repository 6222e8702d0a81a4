"""`epinet audit`"""

import argparse

from epinet import terminal
from epinet.cli.arguments import add_overrides
from epinet.terminal import interval, percent

_FAST_MODEL = ["model=pnn", "model.search=fixed", "model.spread=0.3"]


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    add_overrides(parser)
    overrides = parser.parse_args(arguments).overrides

    from epinet.data.splits import strictest_level
    from epinet.evaluation.audit import audit
    from epinet.studies.split_survey import accuracy_by_split
    from epinet.training.config import compose_config
    from epinet.training.experiment import Experiment

    keys = {override.partition("=")[0] for override in overrides}
    config = compose_config([*([] if keys & {"model", "experiment"} else _FAST_MODEL), *overrides])
    # Unless a task is named, the whole data set is audited.
    if "task" in config["data"] and not keys & {"data.task", "experiment"}:
        config["data"]["task"] = "A-B-C-D-E"
    experiment = Experiment(config)
    segments, task = experiment.segments, config["data"].get("task")
    terminal.say(
        f"Audit of {segments.title}{f' {task}' if task else ''}: {len(segments.records):,} records, "
        f"{len(segments.table):,} windows of {segments.windows.shape[-1]} samples\n"
    )
    checks = audit(segments)
    for check in checks:
        terminal.say(f"{'FOUND' if check.advice else 'ok':<5} {check.topic}: {check.text}")

    terminal.say(f"\nAccuracy of {config['model']['name']} under each split:\n")
    results = accuracy_by_split(experiment)
    rows = [
        [
            level,
            f"{one['groups']:,}",
            percent(one["accuracy"]),
            interval(one["accuracy_ci"]),
            percent(one["balanced_accuracy"]),
        ]
        for level, one in results.items()
        if not isinstance(one, str)
    ]
    terminal.show_table(["Split", "Groups", "Accuracy", "95% CI", "Balanced"], rows)

    advice = [check.advice for check in checks if check.advice]
    advice += [f"The {level} split cannot be made: {why}" for level, why in results.items() if isinstance(why, str)]
    terminal.say(f"Verdict: {len(advice)} to attend to." if advice else "Verdict: nothing found.")
    for line in advice:
        terminal.say(f"  - {line}")
    limit = "" if segments.has_subjects else " The data names no subjects, so even this is not a split by person."
    terminal.say(f"Use split.by={strictest_level(segments)}, which is the default for this data.{limit}")
