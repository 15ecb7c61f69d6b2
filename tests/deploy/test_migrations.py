"""Decoders and state dicts of earlier formats open as today's."""

import json
import pickle
import struct
from pathlib import Path

import pytest
import torch

import bcinet
from bcinet import InputError, storage
from bcinet.deploy.loading import SavedDecoder, stored_decoder
from bcinet.storage import migrate
from tests.conftest import ROOT

STORED = ROOT / "tests/stored"


def changed(folder, name, change):
    members = storage.unpack((STORED / folder / "decoder.pt").read_bytes())
    members[f"archive/{name}"] = change(members[f"archive/{name}"])
    Path("decoder.pt").write_bytes(storage.pack(members))
    return "decoder.pt"


@pytest.mark.parametrize(
    "path",
    sorted([*STORED.glob("format_*/decoder.pt"), *STORED.glob("decoders_*/*.pt")]),
    ids=lambda path: path.relative_to(STORED).as_posix(),
)
def test_a_stored_decoder_is_rebuilt_and_predicts_as_its_torchscript(path):
    decoder, scripted = bcinet.load(path), torch.jit.load(path)
    x = 5 * torch.randn(8, decoder.n_channels, decoder.n_times)
    torch.testing.assert_close(decoder(x), scripted(x))
    assert not any(isinstance(layer, torch.jit.ScriptModule) for layer in decoder.modules())
    assert decoder.metadata["format"] == migrate.current(migrate.METADATA)


def test_what_the_first_release_did_not_store_is_filled_in():
    stored = stored_decoder(STORED / "format_1")
    assert (stored.n_train, stored.training, stored.lists_all_trials) == (0, {}, False)
    assert [stored.metadata[key] for key in ("label", "file_tmin")] == [None, None]
    assert stored.metadata["transferred"] is False


@pytest.mark.parametrize("folder", ["format_1", "format_2", "format_3"])
def test_an_earlier_decoder_that_adapts_does_so_in_its_plain_call(folder):
    assert SavedDecoder(STORED / folder).metadata["call_adapts"] is True
    assert storage.read_json(STORED / folder / "results.json")["decoder"]["call_adapts"] is True


def test_an_earlier_self_paced_decoder_is_frozen():
    folder = STORED / "live_folder_1/decoder-001"
    in_results = storage.read_json(folder / "results.json")["decoder"]
    for commands in (SavedDecoder(folder).metadata["commands"], in_results["commands"]):
        assert (commands["adapt"], commands["learning"]) == (False, None)


def test_the_trials_are_counted_where_their_number_was_not_stored():
    def without_count(text):
        return json.dumps({k: v for k, v in json.loads(text).items() if k != "n_train"}).encode()

    assert stored_decoder(changed("format_2", "extra/training.json", without_count)).n_train == 48


def test_transfer_shows_in_how_fast_a_decoder_starts_to_adapt():
    usual, of_transfer = (pickle.BINFLOAT + struct.pack(">d", prior) for prior in (10, 2))
    path = changed("format_1", "data.pkl", lambda content: content.replace(usual, of_transfer))
    assert SavedDecoder(path).metadata["transferred"] is True


def test_reading_format_1_calls_nothing_that_the_file_names(monkeypatch):
    class Call:
        def __reduce__(self):
            return Path.mkdir, (Path("called"),)

    monkeypatch.delattr(torch.jit, "load")
    with pytest.raises(InputError, match="is damaged"):
        bcinet.load(changed("format_1", "data.pkl", lambda _: pickle.dumps(Call())))
    assert not Path("called").exists()


def test_a_later_format_is_refused_by_name():
    def later(text):
        return json.dumps(json.loads(text) | {"format": 99}).encode()

    with pytest.raises(InputError, match="has format 99, which is newer"):
        bcinet.load(changed("format_2", "extra/bcinet.json", later))


def test_a_members_weight_is_in_its_state_dict_and_earlier_ones_load():
    decoder = bcinet.load(STORED / "format_2")
    state, weight = decoder.state_dict(), decoder.members[0].weight
    decoder.load_state_dict(dict(state) | {"members.0.weight": torch.tensor(0.25)})
    assert weight == 0.25
    del state["members.0.weight"]
    with pytest.raises(RuntimeError, match=r"members\.0\.weight"):
        decoder.load_state_dict(state)
    state._metadata["members.0"] = {"version": 1, "weight": 0.5}
    decoder.load_state_dict(state)
    assert weight == 0.5
    decoder.load_state_dict(dict(state))
    assert weight == 0.5


def test_the_classes_that_moved_are_found():
    stored = json.loads((STORED / "format_2/results.json").read_text())["config"]
    assert migrate.config(stored)["dataset"]["_target_"] == "bcinet.datasets.files.Files"
    assert migrate.config(stored)["head"] == stored["head"]
