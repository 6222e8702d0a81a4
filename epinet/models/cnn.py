"""The convolutional networks of Kurdthongmee, Acharya and Abiyev, built from a layer description."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from epinet.errors import require_choice, require_number
from epinet.features.conditioning import FLAT, centre, standardise
from epinet.models.base import Signature
from epinet.models.convolution import ConvolutionStage
from epinet.models.examples import Examples
from epinet.models.gradient import Batches, GradientClassifier
from epinet.models.notation import Architecture

_AMPLITUDE_SAMPLE = 256


def _dense(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.xavier_uniform_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class CNN(GradientClassifier):
    """`scaling` is `window` (each to mean 0 and SD 1, as in the papers) or `amplitude` (one scale for all)."""

    family = "cnn"
    exportable = True
    typical_sd: Tensor

    def __init__(
        self,
        signature: Signature,
        layers: str,
        slope: float = 0.0,
        dropout: float = 0.0,
        scaling: str = "window",
        augment: bool = False,
        **recipe: Any,
    ) -> None:
        super().__init__(signature, **recipe)
        require_number("model.slope", slope, high=1, zero=True)
        require_number("model.dropout", dropout, high=1, zero=True)
        require_choice("model.scaling", scaling, ("window", "amplitude"))
        require_choice("model.augment", augment, (True, False))
        self.architecture, self.scaling, self.augment = Architecture.parse(layers), scaling, augment
        signature.require_window(self.architecture.shortest_window(), f"the network {self.architecture}")
        stages = self.architecture.stages
        widths = [len(signature.channels), *(stage.filters for stage in stages)]
        self.stages = nn.Sequential(*(ConvolutionStage(w, s, slope) for w, s in zip(widths, stages, strict=False)))
        steps = 1 if self.architecture.averages_time else self.architecture.output_length(signature.window)
        sizes = [widths[-1] * steps, *self.architecture.dense]
        hidden = [layer for pair in itertools.pairwise(sizes) for layer in (_dense(*pair), nn.LeakyReLU(slope))]
        self.head = nn.Sequential(nn.Dropout(dropout), *hidden, _dense(sizes[-1], len(signature.classes)))
        self.register_buffer("typical_sd", torch.ones(len(signature.channels)))

    def extract(self, filtered: Tensor) -> Tensor:
        return (standardise if self.scaling == "window" else centre)(filtered).transpose(1, 2).contiguous()

    def prepare_fit(self, examples: Examples) -> Batches:
        if self.scaling == "amplitude":
            self.typical_sd = (
                examples.features(examples.sample(_AMPLITUDE_SAMPLE)).std(1).median(0).values.clamp_min(FLAT)
            )
        return super().prepare_fit(examples)

    def logits(self, features: Tensor) -> Tensor:
        if self.scaling == "amplitude":
            # The signed root keeps loudness without letting seizures and artefacts swamp the first layer.
            scaled = features / self.typical_sd
            features = scaled * (1 + scaled.abs()).rsqrt()
        maps = self.stages(features)
        return self.head(maps.mean(1) if self.architecture.averages_time else maps.flatten(1))

    def training_logits(self, features: Tensor) -> Tensor:
        if self.augment:
            shifts, signs = torch.randint(features.shape[1], (len(features),)), torch.randint(2, (len(features), 1, 1))
            rolled = [window.roll(shift, 0) for window, shift in zip(features, shifts.tolist(), strict=True)]
            features = torch.stack(rolled) * (2 * signs - 1).to(features)
        return self.logits(features)
