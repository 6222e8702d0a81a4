"""A quiet Lightning Trainer from the `trainer` config."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from epinet.errors import EpinetError, require_count
from epinet.models.base import Classifier

# The runner decides these, for every fold alike.
_RESERVED = {
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "num_nodes": 1,
}


def silence_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    with warnings.catch_warnings():
        silence_lightning()
        yield


class _QuietInChildren(Callback):
    """DDP's processes start afresh; unpickling this is the first chance to quieten them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _quiet_callback, ()


def _quiet_callback() -> Callback:
    silence_lightning()
    return _QuietInChildren()


def make_trainer(
    options: Mapping[str, Any], epochs: int, logger: Logger | None = None, callbacks: Sequence[Callback] = ()
) -> Trainer:
    settings = dict(options)
    for key in settings:
        if key in (*_RESERVED, "logger", "callbacks", "plugins") and settings[key] != _RESERVED.get(key):
            raise EpinetError(f"trainer.{key} is set by epinet and cannot be changed.")
        if key not in inspect.signature(Trainer).parameters:
            raise EpinetError(f"trainer.{key} is no argument of Lightning's Trainer.")
    if settings.get("max_epochs") is None:
        settings["max_epochs"] = epochs
    require_count("trainer.max_epochs", settings["max_epochs"])
    # Apple's GPUs lack float64, which several models need.
    if settings.get("accelerator", "auto") == "auto":
        settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if settings["accelerator"] in ("gpu", "cuda") and not torch.cuda.is_available():
        raise EpinetError("trainer.accelerator asks for a GPU, but torch finds none. Set trainer.accelerator=cpu.")
    # Plain `ddp` would run the whole command again in each process; spawning shares one fit only.
    if settings.get("strategy") == "ddp" or (
        settings.get("strategy", "auto") == "auto" and settings.get("devices", 1) != 1
    ):
        settings["strategy"] = "ddp_spawn"
    try:
        with quiet_lightning():
            # The plain environment keeps Lightning from taking a sweep's SLURM jobs for nodes of one fit.
            return Trainer(
                **{**settings, **_RESERVED},
                logger=logger or False,
                callbacks=[_QuietInChildren(), *callbacks],
                plugins=[LightningEnvironment()],
            )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise EpinetError(f"trainer: {str(error).splitlines()[0]}") from error


def check_trainer(options: Mapping[str, Any], model: Classifier) -> Trainer:
    """A Trainer like those of the folds, or the error that they would all give."""
    trainer = make_trainer(options, 1)
    if trainer.world_size > 1 and not model.distributable:
        raise EpinetError(
            f"model={model.options.get('name')} is not trained in mini-batches, so it cannot use "
            "several devices. Set trainer.devices=1."
        )
    if trainer.precision in ("16-true", "bf16-true", "64-true"):
        raise EpinetError(f"trainer.precision={trainer.precision} is not supported. Use 32-true or a mixed precision.")
    return trainer
