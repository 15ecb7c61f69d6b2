"""A slip in a YAML file of the user's gives one message, with that file's name."""

from pathlib import Path

import pytest

from bcinet.config import compose
from bcinet.errors import InputError

SLIPS = {
    "a tab": b"defaults:\n\t- svm\n",
    "a key twice": b"c: 1\nc: 2\n",
    "no space": b"c:2\n",
    "an equals sign": b"c=2\n",
    "a list": b"- svm\n",
    "defaults that are no list": b"defaults: svm\n",
    "two defaults in one": b"defaults: [{a: b, c: d}]\n",
    "an open brace": b"c: ${seed\n",
    "a Windows code page": "# für das Labor\nc: 2\n".encode("cp1252"),
    "UTF-16": "c: 2\n".encode("utf-16"),
}


def write(name, content):
    Path("mine", name).parent.mkdir(parents=True, exist_ok=True)
    Path("mine", name).write_bytes(content)


@pytest.mark.parametrize("slip", SLIPS)
def test_in_a_choice(slip):
    write("head/lab.yaml", SLIPS[slip])
    with pytest.raises(InputError, match=r"lab\.yaml"):
        compose({"head": "lab"}, ["mine"])


def test_a_damaged_file_harms_no_other_choice(command):
    write("head/lab.yaml", SLIPS["UTF-16"])
    assert compose({"head": "lda"}, ["mine"]).choice("head") == "lda"
    command("train", "--config-dir", "mine", "head=ldb").refused("Did you mean lda?")


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("head/lab.yaml", "head=lab"),
        ("head/lab.yaml", "-m head=lda,lab"),
        ("head/lab.yaml", "-m head=glob(*)"),
        ("head/lab.yaml", "head=child"),
        ("head/lab.yaml", "experiment=study"),
        ("callbacks/lab.yaml", "callbacks=[lab]"),
        ("hydra/launcher/lab.yaml", "-m hydra/launcher=lab"),
        ("lab.yaml", "--config-name lab"),
    ],
)
def test_however_the_file_is_reached(command, name, keys):
    write("head/child.yaml", b"defaults: [lab]\n")
    write("experiment/study.yaml", b"# @package _global_\ndefaults:\n  - override /head: child\n")
    write(name, SLIPS["a tab"])
    command("train", "--config-dir", "mine", *keys.split()).refused("lab.yaml", "line 2")
