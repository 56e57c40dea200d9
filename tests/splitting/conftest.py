import itertools

import pytest

import decoupled
from tests.splitting.plain import BLOBS


@pytest.fixture
def train(tmp_path):
    folders = (tmp_path / str(k) for k in itertools.count())

    def run(model, task, settings, run_dir=None, **options):
        folder = run_dir or next(folders)
        return decoupled.train(
            model, task, BLOBS | settings, run_dir=folder, progress=False, **options
        )

    return run
