"""The one cross-validation runner. It serves every model and names none."""

import functools
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from epinet import terminal
from epinet.data.splits import Fold, Split, group_names, make_folds, strictest_level, weaker_split_warning
from epinet.errors import require_choice, require_count, warn
from epinet.evaluation.run import Run
from epinet.inference.checkpoint import save_model
from epinet.inference.familiarity import Reference
from epinet.machine import computing, usable_cores
from epinet.models.base import Classifier, Signature
from epinet.models.registry import build_model
from epinet.storage import write_csv
from epinet.training.boards import write_pictures
from epinet.training.config import Config, load_segments
from epinet.training.feature_store import store_features
from epinet.training.fitting import Fitter, Scored, fold_seed
from epinet.training.results import write_results
from epinet.training.run_folder import RunFolder, fold_name
from epinet.training.trainer import check_trainer
from epinet.training.workers import Gauge, WorkerPool, share_cores

_FOLDS_WITH_CURVES = 100


def _run_fold(fitter: Fitter, folder: RunFolder, fold: Fold, seed: int, with_curves: bool, gauge: Gauge) -> None:
    curves = folder.board(fold_name(fold)) if with_curves else None
    seed = fold_seed(seed, fold.repeat, fold.fold)
    folder.save_fold(fold, fitter.fit_and_score(fold.train(len(fitter.targets)), fold.test, seed, curves, gauge))


def _refit(
    fitter: Fitter, folder: RunFolder, seed: int, reference: Reference, origin: dict[str, object], gauge: Gauge
) -> None:
    everything = np.arange(len(fitter.targets))
    model = fitter.fit(everything, fold_seed(seed), folder.board("final"), gauge).cpu()
    examples = fitter.examples(everything, seed)
    for name, table in model.tables(examples).items():
        write_csv(folder.path / f"{name}.csv", table)
    write_pictures(folder.board("final"), model.pictures(examples))
    save_model(folder.checkpoint, model, reference, origin)


def _in_one_pass(fitter: Fitter, folds: list[Fold], device: torch.device, cores: int) -> list[Scored] | None:
    started = time.perf_counter()
    model = build_model(fitter.model_options, fitter.signature).to(device)
    with computing(cores), torch.no_grad():
        answer = model.leave_groups_out(fitter.examples(np.arange(len(fitter.targets)), 0))
    if answer is None:
        return None
    probabilities, votes = answer[0].softmax(-1).cpu().numpy(), None if answer[1] is None else answer[1].cpu().numpy()
    seconds = (time.perf_counter() - started) / len(folds)
    return [Scored(probabilities[f.test], None if votes is None else votes[f.test], {}, seconds) for f in folds]


class Experiment:
    """A config with its data, checked as far as can be before any training."""

    def __init__(self, config: Config, cores: int | None = None) -> None:
        require_count("seed", config["seed"], 0)
        require_choice("refit", config["refit"], (True, False))
        self.config, self.split, self.cores = config, Split(**config["split"]), cores or usable_cores()
        self.workers, self.threads = share_cores(config["workers"], config["threads"], self.cores)
        self.segments = load_segments(config)
        self.model: Classifier = build_model(config["model"], Signature.of(self.segments))
        trainer = check_trainer(config["trainer"], self.model)
        self.device = trainer.strategy.root_device
        if self.device.type != "cpu" or trainer.world_size > 1:
            self.workers = 1
        self.level = self.split.level(self.segments)
        self.groups = group_names(self.segments, self.level)

    def fitter(self, scratch: Path) -> Fitter:
        features = store_features(self.model, self.segments.windows, scratch / "features.f32", self.cores)
        shared = self.model.signature, features, self.segments.targets, pd.factorize(self.groups)[0]
        return Fitter(self.config["model"], self.config["trainer"], *shared, self.threads)

    def _refit_task(self, fitter: Fitter, folder: RunFolder) -> Callable[[Gauge], None]:
        segments = self.segments
        origin = {"data": segments.name, "hash": segments.digest, "simulated": segments.simulated}
        reference = Reference.of(segments, self.model.signature)
        return functools.partial(_refit, fitter, folder, self.config["seed"], reference, origin)

    def score(self, folder: RunFolder, folds: list[Fold]) -> tuple[list[Scored], float]:
        """Every fold's answers, and about how long those finished earlier had taken."""
        fitter = self.fitter(folder.scratch)
        at_once = _in_one_pass(fitter, folds, self.device, self.cores) if self.split.scheme == "loo" else None
        earlier: list[Scored | None] = [*at_once] if at_once else [folder.load_fold(fold) for fold in folds]
        finished = [] if at_once else [scored for scored in earlier if scored]
        if finished:
            terminal.note(f"Going on from {len(finished)} of {len(folds)} finished folds.")
        tasks: list[Callable[[Gauge], None]] = [
            functools.partial(_run_fold, fitter, folder, fold, self.config["seed"], position < _FOLDS_WITH_CURVES)
            for position, fold in enumerate(folds)
            if earlier[position] is None
        ]
        if self.config["refit"] and not folder.checkpoint.is_file():
            tasks.append(self._refit_task(fitter, folder))
        with WorkerPool(self.workers, folder.scratch) as pool:
            pool.run(f"Training {self.config['model']['name']}", tasks)
        answers = [scored or folder.load_fold(fold) for scored, fold in zip(earlier, folds, strict=True)]
        return [scored for scored in answers if scored], sum(scored.seconds for scored in finished) / self.workers


def cross_validate(
    config: Config,
    path: Path,
    cores: int | None = None,
    hydra_files: Mapping[str, str] | None = None,
    warn_of_split: bool = True,
) -> Run:
    """Fill the run folder at `path`, going on from any folds that the same config has finished there."""
    started = time.perf_counter()
    experiment = Experiment(config, cores)
    segments, split, level = experiment.segments, experiment.split, experiment.level
    folds = make_folds(split, segments, experiment.groups, config["seed"])
    warning = weaker_split_warning(segments, level, experiment.groups)
    folder = RunFolder(path)
    with folder.claimed(config, segments.digest, hydra_files or {}):
        if warning and warn_of_split:
            warn(warning)
        if not folder.is_finished:
            terminal.note(
                f"{config['model']['name']} on {segments.title}: {len(segments.table):,} windows in "
                f"{len(set(experiment.groups)):,} groups; {split.describe(level)}. Run folder: {path}"
            )
            answers, earlier_s = experiment.score(folder, folds)
            described = {
                **vars(split),
                "by": level,
                "strictest": strictest_level(segments),
                "groups": len(set(experiment.groups)),
                "description": split.describe(level),
                "warning": warning,
            }
            seconds = time.perf_counter() - started + earlier_s
            scored = list(zip(folds, answers, strict=True))
            write_results(folder, config, segments, experiment.model, experiment.groups, described, scored, seconds)
    return Run.load(path)
