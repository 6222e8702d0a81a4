"""`epinet train`: one run, or a sweep, through Hydra."""

import argparse
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from epinet.cli.main import show_warnings_plainly
from epinet.errors import EpinetError
from epinet.evaluation.tables import print_summary
from epinet.studies.sweeps import LAUNCHER_PID, share_of_machine
from epinet.terminal import note
from epinet.training.config import CONF, config_errors, friendly, plain
from epinet.training.crossval import cross_validate


def run_job(config: DictConfig) -> float:
    """What Hydra calls for each job, in whichever process its launcher chose."""
    job = HydraConfig.get()
    folder, is_sweep = Path(job.runtime.output_dir), job.mode == RunMode.MULTIRUN
    hydra_files = {
        "hydra.yaml": OmegaConf.to_yaml({"hydra": job}),
        "overrides.yaml": OmegaConf.to_yaml(job.overrides.task),
    }
    name = f"Job {folder.name} ({' '.join(job.overrides.task)})"
    try:
        with warnings.catch_warnings(), share_of_machine(job.launcher, folder.parent) as cores:
            show_warnings_plainly()
            if is_sweep:
                note(name)
            finished = cross_validate(plain(config), folder, cores, hydra_files)
    except KeyboardInterrupt:
        where = f"hydra.sweep.dir={folder.parent}" if is_sweep else f"hydra.run.dir={folder}"
        note(f"To go on from the finished folds, run the same command with {where}")
        raise
    except EpinetError as error:
        with suppress(OSError):
            folder.rmdir()
        if not is_sweep:
            raise
        note(f"error: {name}: {error}")
        raise EpinetError(f"{name} failed: {error}\nThe jobs that finished are kept in {folder.parent}.") from error
    print_summary(finished)
    return float(finished.metrics["segment"]["accuracy"])


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    # Hydra's parser wants the overrides in one unbroken row.
    overrides = [friendly(word, sweeping) for word in arguments if "=" in word and not word.startswith("-")]
    flags = [word for word in arguments if "=" not in word or word.startswith("-")]
    environment = {"HYDRA_FULL_ERROR": "1", LAUNCHER_PID: str(os.getpid())}
    with (
        patch.object(sys, "argv", [parser.prog, *overrides, *flags]),
        patch.dict(os.environ, environment),
        config_errors(),
    ):
        hydra.main(config_path=str(CONF), config_name="train", version_base="1.3")(run_job)()
