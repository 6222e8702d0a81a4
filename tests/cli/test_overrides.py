"""--config-dir and tab completion, for every command that takes overrides."""

import pytest

from tests.helpers import SMALL

OWN = "defaults:\n  - /_cnn\n  - _self_\n\nname: tiny\nlayers: (2_3)_3_G\nepochs: 1\n"


@pytest.fixture
def own_configs(tmp_path):
    (tmp_path / "own=1/model").mkdir(parents=True)
    (tmp_path / "own=1/model/tiny.yaml").write_text(OWN)
    return "own=1"


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        (["train", "refit=false"], "tiny on"),
        (["audit", "split.folds=2"], "tiny"),
        (["search", "search.trials=1", "search.folds=2", "search.test_size=0.3", "search.space.filters=[2]"], "Winner"),
    ],
)
def test_config_dir(cli, own_configs, command, shown):
    outcome = cli(command[0], *SMALL, "--config-dir", own_configs, "model=tiny", "data.samples=256", *command[1:])
    assert outcome.code == 0 and shown in outcome.out


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("epinet tr", "train"),
        ("epinet train model=pn", "model=pnn model=pnn_vote"),
        ("python train.py callbacks=e", "callbacks=early_stopping"),
        ("/opt/bin/epinet audit data=bonn data.ta", "data.task="),
        ("epinet search search.tr", "search.trials="),
        ("epinet audit --config-dir own=1 model=ti", "model=tiny"),
        ("epinet predict mod", ""),
    ],
)
def test_tab_completion(cli, monkeypatch, own_configs, line, offered):
    monkeypatch.setenv("COMP_LINE", line)
    assert cli(*(["train"] if line.startswith("python") else []), "-sc", "query=bash").out.strip() == offered


@pytest.mark.parametrize("command", [[], ["train"], ["audit"], ["search"]])
def test_completion_installs_for_the_epinet_command(cli, command):
    assert cli(*command, "-sc", "install=bash").out.strip().endswith("hydra_bash_completion epinet")
