"""What the jobs of a sweep have in common is done once, and their files are none the worse."""

import json
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import yaml

from bcinet.config import compose
from bcinet.deploy import torchscript
from bcinet.models import jit
from bcinet.pipeline import engine
from bcinet.runs import runner
from bcinet.training import members
from tests.support import signals


def spec(subject=1, **keys):
    files = {f"dataset.{part}": f"{part}{subject}.npz" for part in ("train", "test")}
    for number, path in enumerate(files.values()):
        if not Path(path).exists():
            signals.save(path, signals.trials(2 * subject + number))
    folder = Path("_".join(map(str, [subject, *keys.values()])))
    return compose(files | {"report": False, "epochs": 2} | keys).bound(folder=folder)


def run_together(specs):
    ends = dict(runner.run_many(specs))
    assert [ends[number].unwritten for number in range(len(specs))] == [{}] * len(specs)


# Learnable filters have other shapes in each band.
@pytest.mark.parametrize(("features", "layouts"), [("csp", 2), ("learnable_csp", 2 * 2)])
def test_each_structure_is_compiled_each_layout_saved_and_each_front_fitted_once(
    monkeypatch, features, layouts
):
    calls = Counter()

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: calls.update([name]) or function(*a))

    for name in ("script", "load", "save"):
        count(jit, name)
    for module in (engine, members):
        count(module, "fit_front")
    torchscript._templates.clear()
    torchscript._archives.clear()
    cells = product((1, 2), ("8-14", "8-30"), (3, 4), (1, 2))
    specs = [spec(s, features=features, band=b, hidden=h, epochs=n) for s, b, h, n in cells]
    run_together(specs)
    assert layouts <= calls.pop("save") <= 2 * layouts
    assert calls == {"script": 1, "load": 1, "fit_front": 2 * 2}
    for job in specs[-4:]:
        decoder = jit.load((job.folder / "decoder.pt").read_bytes())
        facts = json.loads((job.folder / "results.json").read_text())
        first = signals.trials(5).sample(facts["decoder"]["tmin"])
        x = signals.trials(5).x[..., first : first + decoder.n_times]
        stored = signals.stored_probabilities(job.folder / "predictions.csv")
        stepped, _ = decoder.step(decoder.start.new_tensor(x).float())
        np.testing.assert_allclose(stepped.detach(), stored, atol=1e-4)
        assert yaml.safe_load((job.folder / ".hydra/config.yaml").read_text()) == facts["config"]


@pytest.mark.parametrize(("adapt", "method"), [(False, "of"), ("auto", "adapted")])
@pytest.mark.parametrize("features", ["csp", "learnable_csp"])
def test_shared_features_that_the_layers_do_not_give_are_refused_in_every_job(
    monkeypatch, features, adapt, method
):
    specs = [spec(features=features, adapt=adapt, hidden=3, epochs=epochs) for epochs in (1, 2)]
    run_together(specs)
    for kind in (engine.FittedFront, *engine.FittedFront.__subclasses__()):
        monkeypatch.setattr(kind, method, lambda self, trials, rows, *_: self.features[rows])
    for _, results in runner.run_many(specs):
        assert "probabilities differ" in results.unwritten["decoder.pt"]


@pytest.mark.parametrize("keys", [{}, {"band": ["8-14", "14-30"], "preprocess": "ssa"}])
def test_patterns_from_kept_covariances_are_those_from_the_signals(keys):
    def patterns():
        return json.loads((specs[0].folder / "diagnostics.json").read_text())["patterns"]

    specs = [spec(head=head, **keys).bound(folder=Path(head)) for head in ("lda", "knn")]
    run_together(specs)
    kept = patterns()
    run_together(specs[:1])
    assert kept["names"] == patterns()["names"]
    np.testing.assert_allclose(kept["values"], patterns()["values"], atol=2e-4)
