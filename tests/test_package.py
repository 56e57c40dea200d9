"""The built package, installed outside the checkout. Dependencies come from this environment."""

import os
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from decoupled.checkpoint.folder import RunFolder
from tests.helpers import ROOT, extra, finish

DEPENDENCIES = str(Path(pytest.__file__).parents[1])
PIP = [
    sys.executable,
    "-m",
    "pip",
    "install",
    "--no-deps",
    "--no-build-isolation",
    "--no-cache-dir",
]


TRAIN = """
import sys
from decoupled.cli import main

assert "/site/" in main.__file__
for name in sys.argv[1:]:
    settings = "steps=2 task.batch=4 task.eval_samples=8 runtime.device=cpu runtime.kind=sim"
    settings += " loss.epochs=1" * (name == "popgym")
    flags = [word for setting in settings.split() for word in ("--set", setting)]
    sys.argv = ["decoupled", "train", name, "--run-dir", name, *flags]
    try:
        main.main()
    except SystemExit as end:
        assert end.code == 0
"""


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    out = tmp_path_factory.mktemp("sdist")
    built = finish([sys.executable, "-m", "build", "--sdist", "--no-isolation", "-o", out, ROOT])
    assert built.returncode == 0, built.stderr
    return next(out.glob("*.tar.gz"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "kernel", "configs"),
    [({}, "native", ["digits", "popgym"]), extra({"CXX": "/no/compiler"}, "torch", ["digits"])],
)
def test_a_wheel_built_from_the_sdist_trains(tmp_path, sdist, compiler, kernel, configs):
    installed = finish([*PIP, "--target", tmp_path / "site", sdist], env=os.environ | compiler)
    assert installed.returncode == 0, installed.stderr
    assert (tmp_path / "site/decoupled/py.typed").exists()
    # -S leaves out the hook by which this environment imports the checkout.
    path = {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), DEPENDENCIES])}
    words = [sys.executable, "-S", "-c", TRAIN, *configs]
    done = finish(words, cwd=tmp_path, env=os.environ | path)
    assert done.returncode == 0, done.stderr
    assert all(RunFolder(tmp_path / name).summary()["steps"] == 2 for name in configs)
    assert RunFolder(tmp_path / "digits").summary()["kernel"].startswith(kernel)
    assert ("slower" in done.stderr) == (kernel == "torch")


def test_the_constraints_pin_every_dependency_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    extras = [text for own in project["optional-dependencies"].values() for text in own]
    for needed in map(Requirement, [*project["dependencies"], *extras]):
        assert needed.name == "decoupled" or pins[needed.name] in needed.specifier
