"""A run's figures as rows of text, the same for the terminal and the report."""

from typing import NamedTuple

from epinet import terminal
from epinet.evaluation.run import Run
from epinet.terminal import interval, percent


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def _area(auroc: float | None) -> str:
    return "n/a" if auroc is None else f"{auroc:.3f}"


def headline(run: Run) -> Table:
    rows = []
    for level in run.levels:
        one = run.metrics[level]
        rates = [percent(one[key]) for key in ("balanced_accuracy", "sensitivity", "specificity")]
        rows.append(
            [
                level,
                f"{one['count']:,}",
                percent(one["accuracy"]),
                interval(one["accuracy_ci"]),
                *rates,
                _area(one["auroc"]),
            ]
        )
    return Table(["Scored by", "n", "Accuracy", "95% CI", "Balanced", "Sens.", "Spec.", "AUROC"], rows)


def per_class(run: Run) -> Table:
    keys = ("precision", "sensitivity", "specificity", "f1")
    rows = [
        [name, f"{one['support']:,}", *(percent(one[key]) for key in keys), _area(one["auroc"])]
        for name, one in run.metrics["segment"]["per_class"].items()
    ]
    return Table(["Class", "n", "Precision", "Sensitivity", "Specificity", "F1", "AUROC"], rows)


def per_channel(run: Run) -> Table:
    accuracies = run.metrics.get("channel_accuracy", {})
    return Table(["Channel alone", "Accuracy"], [[name, percent(value)] for name, value in accuracies.items()])


def print_summary(run: Run) -> None:
    metrics, classes = run.metrics, run.metrics["classes"]
    terminal.say(f"\n{run.title}: {metrics['split']['description']} ({metrics['split']['groups']:,} groups)\n")
    terminal.show_table(*headline(run))
    terminal.show_table(*per_class(run))
    confusion = zip(classes, metrics["segment"]["confusion"], strict=True)
    terminal.show_table(["True \\ predicted", *classes], [[name, *row] for name, row in confusion])
    if "channel_accuracy" in metrics:
        terminal.show_table(*per_channel(run))
    basis = f"for {metrics['positive']}" if metrics["positive"] else "means over the classes"
    terminal.say(f"Figures are percentages; sensitivity, specificity and AUROC are {basis}.")
    if metrics["data"]["caveat"]:
        terminal.say(f"Caveat: {metrics['data']['caveat']}")
    terminal.say(f"{metrics['parameters']:,} trained parameters, {metrics['seconds']:.0f} s.")
    terminal.say(f"Report: {run.folder / 'report.html'}")
