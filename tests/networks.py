"""What a user might write: networks and callbacks that configs name by `_target_`."""

from lightning import Callback
from torch import nn


class Small(nn.Sequential):
    def __init__(self, n_chans, n_outputs, width=4):
        super().__init__(
            nn.Conv1d(n_chans, width, 9, stride=4),
            nn.ReLU(),
            nn.AdaptiveAvgPool1d(1),
            nn.Flatten(),
            nn.BatchNorm1d(width),
            nn.Linear(width, n_outputs),
        )


class Spy(Callback):
    """Notes what each fit is given. `fits` is shared, so a run that uses this needs workers=1."""

    fits = []  # noqa: RUF012

    def on_fit_start(self, trainer, pl_module):
        self.fits.append({"train": [], "val": [], "trainer": trainer})

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.fits[-1]["train"].append(batch[0].clone())

    def on_validation_batch_start(self, trainer, pl_module, batch, *_):
        self.fits[-1]["val"].append(batch[0].clone())


class Kill(Callback):
    """Ends a CNN's life in one epoch, as too high a learning rate can."""

    def __init__(self, epoch=9):
        self.epoch = epoch

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.current_epoch == self.epoch:
            pl_module.head[1].bias.data.fill_(-1e4)
