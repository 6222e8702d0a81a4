"""What holds for every config in conf/model, including any that is added."""

import dataclasses

import numpy as np
import pytest
import torch

from epinet.data.splits import make_folds
from epinet.inference.checkpoint import load_model, save_model
from epinet.inference.familiarity import Reference
from epinet.models import recurrence_inputs
from epinet.training.config import CONF, compose_config
from epinet.training.crossval import Experiment
from tests.helpers import SMALL

MODELS = sorted(path.stem for path in (CONF / "model").glob("*.yaml"))
DATA = {
    "one channel": ["data=demo"],
    "three channels": ["data=demo_scalp", "data.channels=[C3,C4,Cz]", "data.highpass=1"],
}


def experiment_for(name, data, *overrides):
    window = 1024 if name == "cnn11_c" else 512
    return Experiment(
        compose_config(
            [f"model={name}", *DATA[data], *SMALL, f"data.window={window}", "trainer.max_epochs=2", *overrides]
        )
    )


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("name", MODELS)
def test_fit_save_load_and_predict(tmp_path, name, data):
    experiment = experiment_for(name, data)
    fitter, segments = experiment.fitter(tmp_path), experiment.segments
    train, test = np.split(np.arange(len(segments.table)), [-3])
    fitted = fitter.fit(train, 0)
    save_model(tmp_path / "model.ckpt", fitted, Reference.of(segments, fitted.signature), {})
    recurrence_inputs._measured.clear()
    loaded = load_model(tmp_path)
    np.testing.assert_allclose(
        loaded.probabilities(segments.windows[test]), fitter.fit_and_score(train, test, 0).probabilities, atol=1e-4
    )
    np.testing.assert_allclose(loaded.probabilities(np.zeros_like(segments.windows[:1])).sum(), 1, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_test_part_changes_nothing_that_is_fitted(tmp_path, name):
    experiment = experiment_for(name, "one channel")
    segments = experiment.segments
    fold = make_folds(experiment.split, segments, experiment.groups, 0)[0]
    train = fold.train(len(segments.table))

    def fitted_after_changing(rows, scratch):
        windows, table = segments.windows.copy(), segments.table.copy()
        windows[rows] = np.random.default_rng(0).normal(500, 3000, windows[rows].shape)
        table.loc[rows, "label"] = "seizure"
        experiment.segments = dataclasses.replace(segments, windows=windows, table=table)
        return experiment.fitter(tmp_path / scratch).fit(train, 0).state_dict()

    before = fitted_after_changing([], "a")
    torch.testing.assert_close(fitted_after_changing(fold.test, "b"), before, rtol=0, atol=0)
    with pytest.raises(AssertionError):
        torch.testing.assert_close(fitted_after_changing(train[:2], "c"), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", MODELS)
def test_everything_fitted_follows_the_model_to_another_device(tmp_path, name):
    """Meta tensors have no values, so what needs them (NumPy features, scalar settings) stays on the CPU."""
    experiment = experiment_for(name, "three channels")
    fitter = experiment.fitter(tmp_path)
    rows = np.arange(len(fitter.targets))
    fitted, windows = fitter.fit(rows, 0), torch.tensor(experiment.segments.windows[:4])
    inputs = fitted.inputs(fitted.features(windows)) if name.startswith("rqa") else fitted.features(windows)
    scalars = {key: value for key, value in fitted.named_buffers(recurse=False) if value.ndim == 0}
    labels = {"labels": fitted.labels} if name.startswith("pnn") else {}
    fitted.to("meta")
    assert not [key for module in fitted.modules() for key, value in vars(module).items() if torch.is_tensor(value)]
    for key, value in {**scalars, **labels}.items():
        setattr(fitted, key, value)
    if name.startswith("rqa"):
        assert fitted.classify(inputs.to("meta")).is_meta
    else:
        assert fitted.logits(inputs.to("meta") if name == "pnn" else fitted.features(windows.to("meta"))).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("name", MODELS)
def test_a_model_fitted_on_a_gpu_predicts_the_same_on_the_cpu(tmp_path, name):
    experiment = experiment_for(name, "three channels", "trainer=gpu")
    fitted = experiment.fitter(tmp_path).fit(np.arange(len(experiment.groups)), 0)
    windows = torch.tensor(experiment.segments.windows[:4])
    assert fitted.device.type == "cuda"
    with torch.no_grad():
        torch.testing.assert_close(fitted(windows.cuda()).cpu(), fitted.cpu()(windows), atol=1e-2, rtol=0)
