"""Plots. They use no pyplot state, and no text in them is read as mathematics."""

import io
import json
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from sklearn.metrics import roc_curve

from epinet.evaluation.run import Run
from epinet.storage import write_bytes

BLUE, ORANGE, GREY = "#1f5fa8", "#d1611a", "#8a8f98"
_CALIBRATION_BINS = 10
_TRACE_CHANNELS = 6


def canvas(width: float = 4.4, height: float = 3.5) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(figure: Figure) -> Figure:
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    return figure


def short(name: object, most: int = 24) -> str:
    return str(name) if len(str(name)) <= most else str(name)[: most - 1] + "…"


def png(figure: Figure) -> bytes:
    with warnings.catch_warnings():
        # A name in a script that the font lacks still stands as text beside the plot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        literal(figure).savefig(content := io.BytesIO(), format="png", dpi=150)
    return content.getvalue()


def save_png(path: Path, figure: Figure) -> None:
    write_bytes(path, png(figure))


def confusion_figure(run: Run) -> Figure:
    counts, names = np.array(run.metrics["segment"]["confusion"]), [short(name, 14) for name in run.metrics["classes"]]
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    figure, axes = canvas()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), count in np.ndenumerate(counts):
        axes.text(
            column,
            row,
            f"{count:,}",
            ha="center",
            va="center",
            color="white" if shares[row, column] > 0.55 else "black",
        )
    axes.set_xticks(range(len(names)), names, rotation=30 if sum(map(len, names)) > 32 else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True")
    return literal(figure)


def roc_figure(run: Run) -> Figure:
    figure, axes = canvas()
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    lines, labels = [], []
    for name in [run.metrics["positive"]] if run.metrics["positive"] else run.metrics["classes"]:
        if (area := run.metrics["segment"]["per_class"][name]["auroc"]) is not None:
            lines += axes.plot(*roc_curve(run.predictions["label"] == name, run.predictions[f"p_{name}"])[:2])
            labels.append(f"{short(name)} ({area:.3f})")
    axes.legend(lines, labels, loc="lower right", frameon=False)
    axes.set(xlabel="1 − specificity", ylabel="Sensitivity")
    return figure


def confidences(run: Run) -> np.ndarray:
    return run.predictions[[f"p_{name}" for name in run.metrics["classes"]]].to_numpy().max(1)


def calibration_figure(run: Run) -> Figure:
    confidence, right = confidences(run), (run.predictions["label"] == run.predictions["predicted"]).to_numpy()
    bins = np.minimum((confidence * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
    stated, observed, share = np.array(
        [(confidence[bins == b].mean(), right[bins == b].mean(), np.mean(bins == b)) for b in np.unique(bins)]
    ).T
    figure, axes = canvas()
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.plot(stated, observed, color=BLUE, linewidth=1)
    axes.scatter(stated, observed, s=12 + 200 * share, color=BLUE, clip_on=False)
    axes.set(xlabel="Probability of the predicted class", ylabel="Share that is right")
    return figure


def folds_figure(run: Run) -> Figure:
    accuracies = 100 * run.fold_accuracies().to_numpy()
    figure, axes = canvas()
    if len(accuracies) > 100:
        axes.hist(accuracies, bins=20, range=(0, 100), color=BLUE)
        axes.set(xlabel="Accuracy (%)", ylabel="Folds")
        return figure
    axes.axhspan(*(100 * np.array(run.metrics["segment"]["accuracy_ci"])), color=BLUE, alpha=0.12, linewidth=0)
    axes.axhline(100 * run.metrics["segment"]["accuracy"], color=BLUE, linewidth=1)
    axes.plot(accuracies, "o", color=BLUE)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="Fold", ylabel="Accuracy (%)")
    return figure


def curve_figures(run: Run) -> dict[str, Figure]:
    """One plot for each quantity that the fits recorded, with a line for each fold."""
    plots: dict[str, tuple[Figure, Axes]] = {}
    for file in sorted(run.folder.glob("tensorboard/repeat*/curves.json")):
        for name, points in json.loads(file.read_text("utf-8")).items():
            if name not in plots:
                plots[name] = canvas(height=2.8)
            steps, values = np.array(points).T
            plots[name][1].plot(steps, values, color=BLUE, alpha=0.5, linewidth=0.9)
            is_wide = values.min() > 0 and values.max() > 1e3 * values.min()
            plots[name][1].set(
                xlabel="Epoch or step", ylabel=name.replace("_", " "), **({"yscale": "log"} if is_wide else {})
            )
    return {name: figure for name, (figure, _) in plots.items()}


def trace_figure(window: np.ndarray, channels: Sequence[str], sfreq: float, start_s: float) -> Figure:
    shown = np.unique(np.linspace(0, len(window) - 1, _TRACE_CHANNELS).astype(int))
    traces = window[shown] - window[shown].mean(1, keepdims=True)
    figure, axes = canvas(6.4, 1.7 + 0.3 * len(shown))
    spacing = float(np.median(np.ptp(traces, axis=1))) or 1.0
    for row, trace in enumerate(traces):
        axes.plot(start_s + np.arange(len(trace)) / sfreq, trace - row * spacing, color="#1b1f24", linewidth=0.5)
    if len(shown) > 1:
        axes.set_yticks(-spacing * np.arange(len(shown)), [short(channels[index], 12) for index in shown])
    axes.set(xlabel="Seconds", ylabel="µV" if len(shown) == 1 else f"{spacing:.0f} µV apart")
    axes.margins(x=0)
    return figure
