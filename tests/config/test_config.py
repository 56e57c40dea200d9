import codecs

import pytest

from decoupled.config import load_config
from decoupled.config.files import SHIPPED, parse_assignments, shipped, to_toml
from decoupled.config.reference import settings_reference
from decoupled.errors import InputError
from decoupled.splitting.partition import balance
from decoupled.studies.file import read_study
from decoupled.studies.grid import expand
from tests.helpers import ROOT, small, train

TEXT = '# Café\nsteps = 7\n[task]\ndata_dir = "/data/my runs/été"\n[optimiser]\nlr = 1e-3\n'


def load(tmp_path, data):
    (path := tmp_path / "mon réglage.toml").write_bytes(data)
    return load_config(path)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        "# Café\n".encode("cp1252") + TEXT.encode(),
    ],
)
def test_a_config_as_people_save_it_reads_the_same(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, TEXT.encode())
    assert load(tmp_path, data).task.data_dir == "/data/my runs/été"


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (TEXT.encode("cp1252"), "line 4: 'task.data_dir' is not UTF-8"),
        (b'[task]\ndata_dir = "C:\\new\\test"', "line 2: .* 'single quotes'"),
        (b"steps = 7\nseed = = 3", "not valid TOML.*line 2"),
        (b"steps = 7\n[schedule]\nlagg = 1", "line 3: .*did you mean 'schedule.lag'"),
        (b"lag = 1", "did you mean 'schedule.lag'"),
        (b"[task]\np_flip = 1.5", "line 2: task.p_flip = 1.5: it must be a number from 0 to 1"),
        (b"[task]\np_flip = nan", "from 0 to 1"),
        (b"[optimiser]\nlr = inf", "must be a number"),
        (b"steps = true", "must be a whole number"),
        (b"format = 2", "format = 2"),
        (b"runtime.kind = 'mpi'", "one of sim, zmq, torch"),
        (b"model.kind = 'sprase'", "one of sparse, .*module:function"),
        (b"mixing.fit = 'before'\nschedule.lag = 1", "needs schedule.lag = 0"),
        (b"", "holds no settings"),
        (b"#" * 2**21, "the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_config_names_its_file_line_and_cause(tmp_path, data, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, data)


def test_set_reads_values_as_people_type_them():
    words = [
        "optimiser.lr=1e-3",
        "schedule.early=False",
        "loss.baseline = TRUE",
        "task.p_flip=.25",
        "steps=1e3",
    ]
    words += ["task.env=123", "task.classes=[0, 1]", "task.env_kwargs.size=4", "runtime.kind=zmq"]
    config = load_config(None, parse_assignments(words))
    assert (config.optimiser.lr, config.schedule.early, config.loss.baseline) == (
        0.001,
        False,
        True,
    )
    assert (config.task.p_flip, config.steps, config.task.env) == (0.25, 1000, "123")
    assert (config.task.classes, config.task.env_kwargs) == ((0, 1), {"size": 4})
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_assignments(["steps"])


@pytest.mark.parametrize("name", shipped())
def test_a_shipped_config_survives_being_written_and_read(tmp_path, name):
    assert load(tmp_path, to_toml(load_config(name)).encode()) == load_config(name)


@pytest.mark.parametrize("name", sorted(set(shipped(SHIPPED / "studies")) - {"expert"}))
def test_a_shipped_study_is_valid(name):
    configs = [to_toml(entry.config) for entry in expand(*read_study(name), {})]
    assert len(set(configs)) == len(configs) > 1


def test_the_settings_page_is_up_to_date():
    assert (ROOT / "docs" / "settings.md").read_text() == settings_reference()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model__width": 10**8}, r"needs about [\d,.]+ GiB"),
        ({"runtime__groups": 5}, "only 4 blocks"),
        ({"model__neuron_dim": 40}, "the task has 64"),
        ({"runtime__kernel": "native", "runtime__dtype": "float64"}, "set runtime.kernel=torch"),
        ({"runtime__kind": "zmq", "runtime__address": "tcp://localhost"}, "tcp://HOST:PORT"),
        ({"model__kind": "no_such_module:make"}, "ModuleNotFoundError"),
    ],
)
def test_what_cannot_run_is_refused_before_anything_is_written(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        train(small(**changes), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_split_is_even_and_keeps_the_head_with_the_last_layer():
    layers = [10.0] * 6 + [1.0]
    assert [balance(layers, n) for n in (1, 2, 3, 6, 7)] == [
        (7,),
        (3, 4),
        (2, 2, 3),
        (1, 1, 1, 1, 1, 2),
        (1,) * 7,
    ]
    assert balance([30, 0, 10, 10, 10, 1], 2) in [(1, 5), (2, 4)]
