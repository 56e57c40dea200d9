"""A study stands for exactly the runs that were written, or is refused."""

import pytest

from decoupled.config.files import parse_assignments
from decoupled.errors import InputError
from decoupled.studies.expert import read_sweep
from decoupled.studies.file import read_study
from tests.studies.helpers import entries_of


@pytest.mark.parametrize(
    ("text", "words", "seeds"),
    [
        ("grid.seed = [3, 4]", [], [3, 4]),
        ("set.seed = 7", [], [7]),
        ("set.seeds = [7, 2]", [], [7, 2]),
        ("Seed = '7'", [], [7]),
        ("config = 'base.toml'", [], [9]),
        ("config = 'base.toml'\nseeds = [1]", [], [1]),
        ("seeds = [1, 2]\n[methods.a]\n[methods.b]\nseeds = [2, 5]", [], [1, 2, 2, 5]),
        ("grid.seed = [3, 4]", ["seed=8"], [8]),
        ("set.seed = 3", ["seeds=5,6"], [5, 6]),
    ],
)
def test_seeds_are_run_wherever_they_are_given(tmp_path, text, words, seeds):
    (tmp_path / "base.toml").write_text("seed = 9")
    entries = entries_of(tmp_path, text, parse_assignments(words))
    assert [entry.config.seed for entry in entries] == seeds
    assert not any(entry.point for entry in entries)


def test_a_method_wins_over_the_study_and_set_over_both(tmp_path):
    text = """
    set.task.batch = 7
    grid.optimiser.lr = [0.1, 0.2]
    methods.swept = {}
    methods.frozen.set.optimizer.lr = 0
    methods.own.grid = { Optimiser.LR = ["0.3"], task.batch = [8, 9] }
    """

    def runs(*arguments):
        entries = entries_of(tmp_path, text, *arguments)
        return [
            (e.method, e.config.optimiser.lr, e.config.task.batch, len(e.point)) for e in entries
        ]

    assert runs() == [
        *[("swept", 0.1, 7, 1), ("swept", 0.2, 7, 1), ("frozen", 0, 7, 0)],
        *[("own", 0.3, 8, 2), ("own", 0.3, 9, 2)],
    ]
    notes = []
    assert [run[:2] for run in runs({"optimizer.lr": 1}, notes.append)] == [
        (method, 1) for method in ("swept", "frozen", "own", "own")
    ]
    assert "--set replaces the optimiser.lr of method frozen" in notes


def test_a_dotted_key_sets_one_entry_and_an_inline_table_all_of_them(tmp_path):
    (tmp_path / "base.toml").write_text("optimiser.options.eps = 0.5")
    text = """
    config = "base.toml"
    grid.optimiser.options.weight_decay = [0.1, 0.2]
    methods."a = {b}".set = { optimiser.options.betas = [0, 0.9] }
    """
    assert [entry.config.optimiser.options for entry in entries_of(tmp_path, text)] == [
        {"eps": 0.5, "weight_decay": decay, "betas": [0, 0.9]} for decay in (0.1, 0.2)
    ]
    text = """
    config = "base.toml"
    methods.whole.set.optimiser.options = { amsgrad = true }
    methods.swept.grid.optimiser.options = [{}, { eps = 1 }]
    """
    options = [entry.config.optimiser.options for entry in entries_of(tmp_path, text)]
    assert options == [{"amsgrad": True}, {}, {"eps": 1}]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# nothing yet\n[grid]", "study.toml: it holds no study"),
        ("steps = 3", "no key 'steps'.*under set or grid"),
        ("config = ''", "must be a file or"),
        ("seeds = 5", "must be a list of seeds"),
        ("seeds = [1, 1.0]", "seed lists 1 twice"),
        ("seeds = [0]\ngrid.seed = [1]", "seeds are given twice"),
        ("seeds = [0]\nset.seed = 1", "seeds are given twice"),
        ("seeds = [0, 1]\nmethods.a.set.seed = 3", "every method has its own seed"),
        ("grid.optimiser.lr = [1, '1.0']", "optimiser.lr lists 1.0 twice"),
        ("grid.runtime.kind = ['zmq', 'ZMQ']", "lists 'zmq' twice"),
        ("grid.task.env_kwargs = [{a = 1, b = 2}, {b = 2, a = 1}]", "twice"),
        ("set.optimiser.lr = 1\ngrid.optimizer.lr = [2]", "optimiser.lr is in both set and grid"),
        ("[grid]\n'task.batch' = [1]\ntask.batch = [2]", "task.batch is set twice"),
        ("grid.task.batch = 4", "must be a list of values"),
        ("grid.runtime.split = [2, 3]", "a list of lists"),
        (
            "set.task.env_kwargs = {a = 1}\ngrid.task.env_kwargs.a = [2]",
            "both by itself and within",
        ),
        (
            "grid.task.env_kwargs.a = [1, 2]\nmethods.m.set.task.env_kwargs = {b = 1}",
            "method m: the study sweeps task.env_kwargs.a",
        ),
        (
            "grid.task.env_kwargs = [{a = 1}, {a = 2}]\nmethods.m.set.task.env_kwargs.a = 3",
            "the study sweeps task.env_kwargs,",
        ),
        ("set.emulate.link_ms = 5", "does nothing under runtime.kind = 'sim'"),
        (
            "\n".join(f"grid.task.env_kwargs.k{k} = [1, 2, 3]" for k in range(20)),
            "3,486,784,401 runs",
        ),
    ],
)
def test_a_conflict_is_refused_by_name(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        entries_of(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("grid.schedule.lag = [0, 1]", ["sim", "sim"]),
        ("grid.emulate.link_ms = [0, 5]", ["zmq", "zmq"]),
        ("set.schedule.order = 'eager'", ["zmq"]),
        ("set.runtime.kind = 'torch'", ["torch"]),
    ],
)
def test_the_simulation_stands_in_only_where_it_changes_nothing(tmp_path, text, kinds):
    entries = entries_of(tmp_path, f"config = 'digits'\n{text}")
    assert [entry.config.runtime.kind for entry in entries] == kinds


def test_an_expert_study_ignores_no_key(tmp_path):
    def sweep(text, *words):
        (path := tmp_path / "expert.toml").write_text(f"kind = 'Expert'\n{text}\n")
        return read_sweep(read_study(str(path))[0], parse_assignments(words))

    grid = "grid = { case = [1], d = [4], k = [2] }\n"
    found = sweep(grid + "seeds = [3]\nset.trials = '20'", "d=5,6")
    assert (found.seed, found.trials, found.d) == (3, 20, [5, 6])
    for text, words in {
        "seeds = [0, 1]": "one value of seed",
        "config = 'digits'": "no config",
        "[methods.a]": "no methods",
        "set.d = 5": "both set and grid",
        "set.steps = 5": "unknown field `steps`",
    }.items():
        with pytest.raises(InputError, match=words):
            sweep(grid + text)
    for word, words in {"k=5": "is empty", "d=[4, 4]": "twice"}.items():
        with pytest.raises(InputError, match=words):
            sweep(grid, word)
