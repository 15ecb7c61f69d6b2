"""Between the shell and the program: the words of printed commands, and the parser."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from bcinet import terminal
from bcinet.config import arguments
from bcinet.config.catalog import Catalog

SPELLINGS = {
    r"dataset.train=C:\Zoë\day-1.edf": r"dataset.train=C:\Zoë\day-1.edf",
    "-m": "-m",
    "-cd=my.conf": '"-cd=my.conf"',
    "subject=1,2": '"subject=1,2"',
    "dataset.events={T1:left,T2:right}": '"dataset.events={T1:left,T2:right}"',
    "band=[8-12,12-30]": '"band=[8-12,12-30]"',
    "hidden=range(1,3)": '"hidden=range(1,3)"',
    "@run": '"@run"',
    "#1": '"#1"',
    "~trainer": '"~trainer"',
    "a&b;c|d<e>f^g*": '"a&b;c|d<e>f^g*"',
    "data_dir='O Neil'": "\"data_dir='O Neil'\"",
    "": '""',
    "dataset.train=${subject}.edf": "'dataset.train=${subject}.edf'",
    "dataset.train='${subject} 1.edf'": "'dataset.train=''${subject} 1.edf'''",
    "a`b": "'a`b'",
    'dataset.events={"a, b":left}': "'dataset.events={\"a, b\":left}'",
    "\u201cit\u2019s\u201d": "'\u201cit\u2019\u2019s\u201d'",
}


@pytest.mark.parametrize("word", SPELLINGS)
def test_a_words_spelling_on_windows(word, monkeypatch):
    monkeypatch.setattr(terminal, "os", SimpleNamespace(name="nt"))
    assert terminal.shell_command(["bcinet-train", word]) == f"bcinet-train {SPELLINGS[word]}"


def test_a_program_and_a_folder_with_spaces():
    words = [r"C:\Program Files\python.exe", "C:\\my data\\"]
    assert terminal.windows_command(words) == r'& "C:\Program Files\python.exe" "C:\my data\\"'


@pytest.mark.skipif(os.name == "nt", reason="the program is a script with a #! line")
@pytest.mark.parametrize(
    ("name", "option", "spell"),
    [("pwsh", "-Command", terminal.windows_command), ("bash", "-c", terminal.shell_command)],
)
def test_the_shell_hands_on_the_same_words(name, option, spell, tmp_path):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    program = tmp_path / "show words"
    program.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]))")
    program.chmod(0o755)
    offline = {"POWERSHELL_TELEMETRY_OPTOUT": "1", "POWERSHELL_UPDATECHECK": "Off"}
    line = spell([str(program), *SPELLINGS])
    shown = subprocess.check_output([name, option, line], env=os.environ | offline)
    assert json.loads(shown) == list(SPELLINGS)


def test_powershells_single_quotes_work_in_cmd_which_leaves_them_in():
    key = "dataset.train=O'Neil/${subject}.edf"
    typed = terminal.windows_command(["bcinet-train", key]).split()[1:]
    assert typed != [key]
    assert arguments.prepare(typed, Catalog()) == arguments.prepare([key], Catalog())


def test_braces_that_powershell_took_for_code_are_refused(command):
    # What PowerShell 7.6 makes of an unquoted dataset.events={a:b}.
    words = "dataset.events= -encodedCommand YQA6AGIA -inputFormat xml -outputFormat text"
    command("train", "download=false", *words.split()).refused('"dataset.events={...}"')
    assert not Path("outputs").exists()


def test_hydras_lazy_help_passes_the_check_of_python_3_14(command, monkeypatch):
    parser, add = argparse.ArgumentParser, argparse.ArgumentParser.add_argument

    def check(self, action):
        assert "%" not in (action.help or "")

    monkeypatch.setattr(parser, "_check_help", check, raising=False)
    monkeypatch.setattr(parser, "add_argument", lambda p, *a, **k: p._check_help(add(p, *a, **k)))
    assert "adapt_memory" in command("train", "--cfg", "job").out
    assert parser._check_help is check
