"""The built package, installed outside the checkout. Dependencies come from this environment."""

import os
import sys
import sysconfig

import pytest

from decoupled.checkpoint.folder import RunFolder
from tests.helpers import ROOT, finish

PIP = [
    sys.executable,
    "-m",
    "pip",
    "install",
    "--no-deps",
    "--no-build-isolation",
    "--no-cache-dir",
]


@pytest.mark.parametrize(
    ("compiler", "kernel"), [({}, "native"), ({"CXX": "/no/compiler"}, "torch")]
)
def test_a_wheel_built_from_the_sdist_trains(tmp_path, compiler, kernel):
    built = finish(
        [sys.executable, "-m", "build", "--sdist", "--no-isolation", "-o", tmp_path, ROOT]
    )
    assert built.returncode == 0, built.stderr
    installed = finish(
        [*PIP, "--target", tmp_path / "site", *tmp_path.glob("*.tar.gz")], env=os.environ | compiler
    )
    assert installed.returncode == 0, installed.stderr
    assert (tmp_path / "site/decoupled/py.typed").exists()
    # -S leaves out the hook by which this environment imports the checkout.
    path = {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])}
    words = [
        sys.executable,
        "-S",
        "-m",
        "decoupled",
        "train",
        "digits",
        "--set",
        "steps=5",
        "--run-dir",
        "run",
    ]
    done = finish([*words, "--set", "runtime.device=cpu"], cwd=tmp_path, env=os.environ | path)
    assert done.returncode == 0, done.stderr
    assert RunFolder(tmp_path / "run").summary()["kernel"].startswith(kernel)
    assert ("slower" in done.stderr) == (kernel == "torch")
