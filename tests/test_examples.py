"""Each script in examples/ runs, and finds what its simulated trials hold."""

import runpy

import pytest

from tests.conftest import ROOT

EXAMPLES = ROOT / "examples"
SCRIPTS = sorted(path.stem for path in EXAMPLES.glob("*.py") if path.stem != "simulation")
slow = pytest.mark.slow


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    """Run a script, and return its variables."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert "simulated" in variables["__doc__"]
        assert "simulated" in capsys.readouterr().out
        assert not list(tmp_path.iterdir()), "it left files in the working folder"
        return variables

    return run


@slow
def test_cross_validation(example):
    variables = example("cross_validation")
    assert variables["scores"].mean() > 0.85
    assert variables["accuracy"] > 0.85
    assert variables["search"].best_params_ == {"band": "8-14"}


@slow
def test_eegnet(example):
    variables = example("eegnet")
    assert variables["accuracy"] > 0.85
    assert variables["validation_losses"][-1] < variables["validation_losses"][0]


@slow
def test_own_network(example):
    variables = example("own_network")
    assert variables["accuracy"] > 0.85
    assert variables["difference"] < 1e-4


@slow
def test_own_trainer(example):
    variables = example("own_trainer")
    assert variables["metrics"]["test_acc"] > 0.85
    # No smoothed loss can fall below the entropy of the smoothed labels.
    assert variables["metrics"]["test_loss"] > 0.198


@slow
def test_stored_decoder(example):
    variables = example("stored_decoder")
    assert sorted(variables["peaks"]) == ["C3", "C4"]
    assert variables["accuracy"] > 0.85
    assert (variables["second_day"].decoder_.filters_ != variables["decoder"].filters_).any()


@slow
def test_streaming(example):
    decisions = example("streaming")["decisions"]
    assert {decision.label for decision in decisions if decision.time <= 10} - {None} == {"left"}
    assert {decision.label for decision in decisions if decision.time >= 14} - {None} == {"right"}


@pytest.mark.parametrize("name", SCRIPTS)
def test_every_example_is_tested_and_listed(name):
    assert f"test_{name}" in globals()
    assert f"(../examples/{name}.py)" in (ROOT / "docs" / "python.md").read_text("utf-8")
