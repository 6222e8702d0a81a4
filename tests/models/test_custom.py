"""A network of the user's own, from the working folder or an installed package."""

import importlib.util
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import epinet
from epinet import EpinetError
from tests.helpers import SMALL, eeg, quiet_trainer, write_edf
from tests.networks import Small

MINE = """
from pathlib import Path
from torch import nn

Path("imported").touch()


class Net(nn.Sequential):
    def __init__(self, n_times, n_outputs, hidden):
        super().__init__(nn.Flatten(), nn.Linear(n_times, hidden), nn.Tanh(), nn.LazyLinear(n_outputs))
"""


def test_a_network_in_the_working_folder_trains_and_is_imported_only_when_trusted(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    (tmp_path / "my_network.py").write_text(MINE)
    network = "model=custom", "model.network._target_=my_network.Net", "model.network.hidden=3"
    assert cli("train", *network, *SMALL, "data.window=256", "model.epochs=2", "hydra.run.dir=run").code == 0
    write_edf(tmp_path / "a.edf", eeg(0, 1, 20), 200, ["C3"])
    del sys.modules["my_network"]
    (tmp_path / "imported").unlink()
    commands = [
        ("predict", "run", "a.edf"),
        ("detect", "run", "a.edf", "--out", "a.tsv"),
        ("export", "run", "--out", "a.onnx"),
    ]
    for command in commands:
        outcome = cli(*command)
        assert outcome.code == 1 and "my_network.Net" in outcome.err and "--trust-code" in outcome.err
    with pytest.raises(EpinetError, match="trust_code=True"):
        epinet.Detector("run", 200)
    assert not (tmp_path / "imported").exists()
    for command in commands[: 3 if importlib.util.find_spec("onnxscript") else 2]:
        assert cli(*command, "--trust-code").code == 0
    assert epinet.load_model("run", trust_code=True).classifier.trained_parameters() == 257 * 3 + 4 * 3
    del sys.modules["my_network"]


def test_a_class_or_a_module_given_in_python_needs_no_trust(tmp_path):
    data = epinet.DemoDataModule(subjects=9, records=1, samples=256, folds=3)
    model = epinet.make_model("custom", data, network=Small(1, 3, width=6), batch_size=5)
    (trainer := quiet_trainer(max_epochs=1)).fit(model, datamodule=data)
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    for keys in ({}, {"network": {"width": 6}}):
        with pytest.raises(EpinetError, match="trust"):
            type(model).load_from_checkpoint(path, **keys)
    for network in (Small(1, 3, width=6), {"_target_": Small, "width": 6}):
        torch.testing.assert_close(
            type(model).load_from_checkpoint(path, network=network).state_dict(), model.state_dict()
        )


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (None, "needs model.network._target_"),
        ("tests.networks.Large", "cannot be imported"),
        ("torch.nn.Linear", "cannot be built"),
        ("builtins.dict", "cannot be built|not a torch.nn.Module"),
        (nn.Linear(7, 3), r"fails on windows of shape \(2, 1, 256\)"),
        (nn.Linear(256, 2), "one logit for each of the 3 classes"),
    ],
)
def test_a_network_that_does_not_fit_is_explained(network, cause):
    with pytest.raises(EpinetError, match=cause):
        epinet.make_model("custom", epinet.DemoDataModule(subjects=3, records=1, samples=256), network=network)


@pytest.mark.skipif(not importlib.util.find_spec("braindecode"), reason="needs braindecode")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["EEGNet", "ShallowFBCSPNet"])
def test_braindecodes_networks_train_as_they_are(tmp_path, name):
    network = "model=custom", f"model.network._target_=benchmarks.braindecode_networks.{name}"
    data = "data=demo_scalp", "data.channels=[C3,C4]", "data.window=256", "split=holdout", "model.epochs=8"
    run = epinet.cross_validate(*network, *SMALL, *data, out=tmp_path)
    losses = pd.read_csv(tmp_path / "tensorboard/final/metrics.csv")["train/loss"]
    assert len(run.predictions) == 12 and losses.iloc[-1] < losses.iloc[0]
    model = epinet.load_model(tmp_path, trust_code=True)
    assert type(model.classifier.network).__module__.startswith("braindecode.models")
    np.testing.assert_allclose(model.probabilities(eeg(0, 2, 1.28)[None]).sum(), 1, rtol=1e-5)
