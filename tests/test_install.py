"""An installed bcinet runs from any folder. Dependencies come from this environment."""

import os
import shutil
import subprocess
import sys
import zipfile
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
    wanted = {p.relative_to(source).as_posix() for p in source.glob("bcinet/**/*") if p.is_file()}
    wanted |= {f"bcinet/{p.relative_to(source).as_posix()}" for p in source.glob("conf/**/*.yaml")}
    assert wanted <= set(zipfile.ZipFile(wheel).namelist())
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


@pytest.mark.parametrize("package", [wheel_of, git_url_of])
def test_an_install_trains_from_another_folder(package, small, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("bcinet", "conf", "hydra_plugins"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, package(source))
    installed = {"env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(
        sys.executable, "-c", "import bcinet; print(bcinet.__file__)", **installed
    )
    call(site / "bin" / "bcinet-train", *small, "head=lda", "hydra.run.dir=out", **installed)
    assert Path("out/report.html").is_file()
    assert Path("out/decoder.pt").is_file()
