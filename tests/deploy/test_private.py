"""An exported decoder holds no path of the machine that wrote it."""

import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import bcinet
from tests.conftest import ROOT
from tests.layers.test_repair import TEST, whole_and_faulty
from tests.support import signals

PLUG_IN = """
import functools, torch

class Scripted(torch.nn.Module):
    def __init__(self, gain_file: str):
        super().__init__()
        self.gain_file, self.files, self.separator = gain_file, [gain_file], "/"
        self.gain = float(open(gain_file).read())

    def forward(self, x):
        return self.gain * x.square().mean(-1).log().flatten(1)

class Traced(Scripted):
    def forward(self, x):
        return functools.reduce(lambda x, step: step(self, x), [Scripted.forward], x)
"""


def members(content):
    """The content, and each member of it at any depth."""
    yield content
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                yield from members(archive.read(name))


def assert_private(path):
    folders = {ROOT, Path(sys.prefix), Path(torch.__file__).parent, Path.home(), Path.cwd()}
    words = {form for f in folders for form in (str(f), json.dumps(str(f))[1:-1]) if f.name}
    contents = list(members(path.read_bytes()))
    assert not [w for w in (*words, "site-packages") for member in contents if w.encode() in member]


def assert_mended_alike(folder):
    import onnxruntime

    decoder = bcinet.load(folder)
    start = TEST.sample(decoder.metadata["tmin"])
    x = torch.from_numpy(whole_and_faulty()[..., start : start + decoder.n_times].copy())
    expected = decoder(x).detach()
    assert expected.isfinite().all()
    program = torch.export.load(folder / "decoder.pt2").module()
    session = onnxruntime.InferenceSession(folder / "decoder.onnx")
    for given in (program(x).detach(), *session.run(None, {"x": x.numpy()})):
        np.testing.assert_allclose(given, expected, atol=1e-4)


@pytest.mark.slow
def test_every_format_holds_no_path_and_goes_on_without_a_channel(train, evaluate, small, tmp_path):
    """One test, since the exports take seconds."""
    import onnx

    files = (f"dataset.{part}={tmp_path}/{part}.npz" for part in ("train", "test"))
    run = train(*files, "head=lda", "dataset.reference=average", "export=[torchscript,pt2,onnx]")
    assert_mended_alike(run.folder)
    for name in ("decoder.pt", "decoder.pt2", "decoder.onnx"):
        assert_private(run.folder / name)
    (metadata,) = onnx.load(run.folder / "decoder.onnx").metadata_props
    assert (metadata.key, json.loads(metadata.value)) == ("bcinet.json", run.results["decoder"])
    signals.save("more.npz", signals.trials(2))
    further = evaluate("dataset.train=more.npz", small[2], f"init={run.folder}", "epochs=1")
    assert_private(further.folder / "decoder.pt")


@pytest.mark.parametrize("kind", ["Scripted", "Traced"])
def test_a_plug_in_leaves_neither_its_source_nor_a_path_that_it_was_given(
    kind, monkeypatch, tmp_path
):
    Path(f"lab_{kind}.py").write_text(PLUG_IN)
    monkeypatch.syspath_prepend(tmp_path)
    (gain_file := tmp_path / "änn" / "gain.txt").parent.mkdir()
    gain_file.write_text("2")
    trials, feature = signals.trials(), {"_target_": f"lab_{kind}.{kind}"}
    model = bcinet.BCINetClassifier(
        sfreq=128, tmin=-0.5, features=feature | {"gain_file": str(gain_file)}, head="lda"
    )
    model.fit(trials.x, trials.y).save("decoder.pt")
    assert_private(Path("decoder.pt"))
    decoder = bcinet.load("decoder.pt")
    start = trials.sample(decoder.metadata["tmin"])
    x = torch.from_numpy(trials.x[..., start : start + decoder.n_times].copy())
    np.testing.assert_allclose(decoder(x).detach(), model.predict_proba(trials.x), atol=1e-5)
    if kind == "Scripted":
        layer = decoder.members[0].front.branches[0].feature
        assert (layer.files, layer.separator) == (["gain.txt"], "/")
