"""What has one plain meaning is understood, wherever it is written."""

from pathlib import Path
from typing import Literal

import numpy as np
import pytest

from decoupled.config import load_config
from decoupled.config.files import parse_assignments, to_toml
from decoupled.config.keys import Setting, differences, settings_of
from decoupled.errors import InputError
from tests.studies.helpers import entries_of


def load(tmp_path, text):
    (path := tmp_path / "config.toml").write_text(text)
    return load_config(path)


@pytest.mark.parametrize(
    ("key", "text", "meant", "value"),
    [
        ("optimizer.lr", '"2e-2"', "optimiser.lr", 0.02),
        ("Optimizer.learning-rate", "2", "optimiser.lr", 2.0),
        ("task.eval-every", '" 1_0 "', "task.eval_every", 10),
        ("task.batch_size", "1e2", "task.batch", 100),
        ("seed", '"9007199254740993"', "seed", 2**53 + 1),
        ("runtime.kind", '"ZMQ"', "runtime.kind", "zmq"),
        ("task.data", '"Fashion_MNIST"', "task.data", "fashion-mnist"),
        ("model.kind", '"Dense"', "model.kind", "dense"),
        ("model.kind", '"My_Code:Make"', "model.kind", "My_Code:Make"),
        ("optimiser.head_lr", '"0.5"', "optimiser.head_lr", 0.5),
        ("loss.baseline", "True", "loss.baseline", True),
        ("schedule.early", '"False"', "schedule.early", False),
        ("task.classes", '"3, 5"', "task.classes", (3, 5)),
        ("task.env-kwargs.Map_Size.x", "True", "task.env_kwargs", {"Map_Size": {"x": True}}),
        ("task.env", '"a\tTrue\\n"', "task.env", "a\tTrue\n"),
    ],
)
def test_a_spelling_means_the_same_everywhere(tmp_path, key, text, meant, value):
    configs = [
        load(tmp_path, f"{key} = {text}"),
        load_config(None, parse_assignments([f"{key}={text}"])),
        entries_of(tmp_path, f"set.{key} = {text}")[0].config,
        entries_of(tmp_path, f"grid.{key} = [{list(value) if key == 'task.classes' else text}]")[
            0
        ].config,
    ]
    configs.append(load(tmp_path, to_toml(configs[0])))
    assert [repr(settings_of(config)[meant]) for config in configs] == [repr(value)] * 5


def test_python_values_are_taken_as_they_come():
    config = load_config(
        None,
        {
            "Optimizer": {"lr": np.float32(0.5), "options": {"eps": np.float64(1)}},
            "task": {"classes": range(3), "data_dir": Path("/data"), "batch": np.int64(4)},
            "mixing.controller": None,
        },
    )
    assert (config.optimiser.lr, config.task.classes, config.task.batch) == (0.5, (0, 1, 2), 4)
    assert (config.task.data_dir, config.mixing.controller) == ("/data", "none")
    assert "eps = 1.0" in to_toml(config)


def test_the_last_set_wins_in_any_spelling():
    words = ["optimiser.lr=1", "optimizer.lr=2", "optimiser.options.a=1"]
    words += ["optimiser.options={'b': (1, 2)}", "optimiser.options.c=3"]
    optimiser = load_config(None, parse_assignments(words)).optimiser
    assert (optimiser.lr, optimiser.options) == (2, {"b": (1, 2), "c": 3})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("optimiser.lr = 1\noptimizer.lr = 2", "set twice, as optimiser.lr and as optimizer.lr"),
        ("'task.batch' = 1\ntask.batch = 2", "task.batch is set twice"),
        ("steps = '1,500'", "whole number"),
        ("steps = '2.5'", "whole number"),
        ("loss.baseline = 2", "true or false"),
        ("[optimizer]\nlr = 'fast'", "line 2: optimiser.lr"),
        ("task.data_dir = '~nobody-at-all/x'", "no user's home"),
        ("steps = " + "[" * 5000, "nested too deeply"),
        ("task.env_kwargs.a = " + "[" * 100 + "]" * 100, "nested too deeply"),
        ("task.env_kwargs" + ".a" * 300_000 + " = 1", "nested too deeply"),
        ("task = {a" + ".a" * 3000 + " = 1}", "nested too deeply"),
    ],
    ids=lambda text: text[:25],
)
def test_what_has_no_plain_meaning_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


def test_deep_values_are_refused_from_set_and_from_python():
    for word in ("task.env_kwargs.a=" + "[" * 5000, "task.env_kwargs" + ".a" * 5000 + "=1"):
        with pytest.raises(InputError, match="nested too deeply"):
            load_config(None, parse_assignments([word]))
    endless = {}
    endless["task"] = endless
    with pytest.raises(InputError, match="nested too deeply"):
        load_config(None, endless)


@pytest.mark.parametrize(
    ("kind", "rules", "right", "wrong", "takes"),
    [
        (int | Literal["auto"], {"least": 1}, {"AUTO": "auto", "3": 3}, 0, "from 1, or auto"),
        (
            tuple[int | str, ...],
            {"least": 1},
            {(2, "3"): (2, "3"), "a,1": ("a", 1)},
            [0],
            "or text",
        ),
        (
            tuple[int, ...] | tuple[str, ...],
            {},
            {("1",): ("1",), (1,): (1,)},
            [1, "a"],
            "each text",
        ),
        (bool | Literal["auto"], {}, {"yes": True, False: False}, "maybe", "false, or auto"),
        (str, {"names": ("a", "b"), "factory": False}, {"A": "a"}, "code:make", "one of a, b"),
    ],
)
def test_declarations(kind, rules, right, wrong, takes):
    setting = Setting("key", kind, None, rules)
    assert {given: setting.check(given) for given in right} == right
    with pytest.raises(InputError, match=f"{takes}$"):
        setting.check(wrong)


def test_a_table_in_another_order_is_no_difference():
    def settings(**table):
        return settings_of(load_config(None, {"task.env_kwargs": table}))

    assert not differences(settings(a=1, b=[2]), settings(b=(2,), a=1))
    assert list(differences(settings(a=1), settings(a=True))) == ["task.env_kwargs"]
