"""The package installs and runs away from its checkout, with only NumPy beside it.

Two full builds take minutes, so these run only with ``pytest -m packaging``. They need git and a package index.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest

pytestmark = pytest.mark.packaging
ROOT = Path(__file__).resolve().parent.parent  # not from the helpers: the checkout itself need not be built
LEFTOVERS = ["build/generated/crmfast/_old.c", "crmfast/_old.so", "data/theirs.mps", "tests/__pycache__/old.pyc"]


def run(*command, cwd, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=inherited | environment, capture_output=True, text=True, timeout=3000
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


class Environment:
    """A new virtual environment, without even pip."""

    def __init__(self, folder):
        self.folder = folder
        run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=folder)
        self.executable = folder / "venv" / ("Scripts" if sys.platform == "win32" else "bin") / "python"

    def python(self, *arguments):
        return run(self.executable, *arguments, cwd=self.folder)

    def pip(self, *arguments, **environment):
        return run(sys.executable, "-m", "pip", "--python", self.executable, *arguments, cwd=self.folder, **environment)

    def assert_runs_alone(self):
        listed = self.pip("list", "--format=freeze").split()
        assert sorted(line.partition("==")[0] for line in listed) == ["crmfast", "numpy"]
        assert self.python("-c", "import crmfast; print(crmfast.__file__)").startswith(str(self.folder))
        isa = self.python("-c", "import crmfast; print(crmfast.build_info()['isa'])").strip()
        assert isa in self.python("-m", "crmfast")

    def assert_opens_stored_data(self, source):
        """The stored values come from another build, and perhaps another NumPy."""
        shutil.copytree(source / "tests", self.folder / "tests", dirs_exist_ok=True)
        assert int(self.python("-c", "from tests.stored import check_all; print(check_all())")) > 30


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the files as they are now, and the litter of a working copy."""
    folder = tmp_path_factory.mktemp("source")
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "--all", "--force"], [*identity, "commit", "--message", "Snapshot"]):
        run("git", *arguments, cwd=folder)
    for name in LEFTOVERS:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


@pytest.fixture(scope="module")
def dist(source, tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    pytest.importorskip("build")
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, source, cwd=folder)
    (sdist,), (wheel,) = folder.glob("*.tar.gz"), folder.glob("*.whl")
    return sdist, wheel


def tracked(source):
    return set(run("git", "ls-files", "-z", cwd=source).split("\0")) - {""}


def test_sdist_holds_the_sources_and_nothing_else(source, dist):
    with tarfile.open(dist[0]) as archive:
        names = {member.name.partition("/")[2] for member in archive if member.isfile()}
    made = {name for name in names if name in ("PKG-INFO", "setup.cfg") or name.startswith("crmfast.egg-info/")}
    assert names - made == {name for name in tracked(source) if not name.startswith(".")}


def test_wheel_holds_the_package_and_nothing_else(source, dist):
    with zipfile.ZipFile(dist[1]) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
        assert any(name.endswith("/LICENSE") for name in archive.namelist())
    package = {name for name in tracked(source) if name.startswith("crmfast/")}
    modules = {name for name in names if name.endswith(EXTENSION_SUFFIXES[0])}
    stems = {name.removesuffix(".pyx") for name in package if name.endswith(".pyx")}
    assert names - modules == {name for name in package if not name.endswith(".pyx")}
    assert {stem + EXTENSION_SUFFIXES[0] for stem in stems} <= modules and len(modules) <= 20
    assert {stem + ".pyi" for stem in stems} | {"crmfast/py.typed", "crmfast/include/crmfast.h"} <= names


@pytest.mark.parametrize("numpy", ["numpy>=2", "numpy==1.26.4"])
def test_wheel_runs(source, dist, tmp_path, numpy):
    if numpy == "numpy==1.26.4" and sys.version_info >= (3, 13):
        pytest.skip("NumPy 1.26 needs Python 3.12 or older")
    environment = Environment(tmp_path)
    environment.pip("install", dist[1], numpy)
    environment.assert_runs_alone()
    environment.assert_opens_stored_data(source)


def test_downstream_example_builds_against_the_wheel(source, dist, tmp_path):
    environment = Environment(tmp_path)
    example = shutil.copytree(source / "examples" / "downstream", tmp_path / "downstream")
    environment.pip("install", dist[1], "setuptools>=77", "cython>=3.1")
    environment.pip("install", "--no-build-isolation", example)
    assert "3 x + 5 y = 7" in environment.python(example / "demo.py")
    environment.python("-m", "cython", "-3", example / "downstream_cython.pyx")  # found with no include path too


def test_install_from_a_git_url(source, tmp_path):
    """With clang where there is one, as the other build has used the default compiler, and all instruction sets."""
    environment = Environment(tmp_path)
    compiler = {"CC": "clang"} if sys.platform == "linux" and shutil.which("clang") else {}
    environment.pip("install", "--no-cache-dir", f"git+{Path(source).as_uri()}", CRMFAST_ISAS="native", **compiler)
    environment.assert_runs_alone()
    environment.assert_opens_stored_data(source)
