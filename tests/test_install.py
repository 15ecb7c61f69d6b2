"""An installed bcinet runs from any folder. Dependencies come from this environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow


def call(*words, **options):
    ended = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def wheel_of(source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    (wheel,) = source.glob("dist/*.whl")
    return wheel


def git_url_of(source):
    git = (
        "git",
        "-C",
        source,
        "-c",
        "user.name=test",
        "-c",
        "user.email=",
        "-c",
        "commit.gpgsign=0",
    )
    for step in (("init",), ("add", "."), ("commit", "-m", "test")):
        call(*git, *step)
    return f"git+{source.as_uri()}"


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


def install(package, folder):
    """The folder that it went into, which holds every file of the source."""
    source, site = folder / "source", folder / "site"
    for name in ("bcinet", "conf", "hydra_plugins"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {Path("bcinet", p) if p.parts[0] == "conf" else p for p in files_in(source)}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile")
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, package(source))
    assert wanted | {Path("bin/bcinet-train")} <= files_in(site)
    return site


def test_an_install_from_git_is_the_wheels_and_trains_from_another_folder(small, tmp_path):
    site = install(git_url_of, tmp_path / "git")
    of_wheel = install(wheel_of, tmp_path / "wheel")
    assert files_in(site) == files_in(of_wheel)
    installed = {"env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(
        sys.executable, "-c", "import bcinet; print(bcinet.__file__)", **installed
    )
    call(site / "bin" / "bcinet-train", *small, "head=lda", "hydra.run.dir=out", **installed)
    assert Path("out/report.html").is_file()
    assert Path("out/decoder.pt").is_file()
