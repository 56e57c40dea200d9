"""Scripts and runs that were made for a shipped config go on working once it is retuned."""

import warnings

import pytest

import decoupled
from decoupled.config import load_config
from decoupled.config.files import SHIPPED
from decoupled.errors import InputError
from decoupled.studies.file import read_study
from decoupled.studies.grid import expand
from tests.helpers import command, finish

RELEASED = SHIPPED / "earlier" / "popgym.1.toml"
QUICK = {"steps": 1, "task.batch": 2, "runtime.kind": "sim", "runtime.device": "cpu"}


@pytest.mark.parametrize(
    "changes",
    [
        {"optimiser.kind": "AdamW"},
        {"optimiser.options": {"betas": [0.9, 0.99], "eps": 1e-5}},
        {"loss.kind": "decoupled.losses.reinforce:Reinforce"},
    ],
    ids=str,
)
def test_changes_that_suited_the_release_train_the_newest_edition(changes):
    with warnings.catch_warnings(action="error"):
        assert load_config("popgym", changes).model == load_config("popgym").model
    result = decoupled.train(settings=QUICK | changes, config="popgym", progress=False)
    assert result.summary["steps"] == 1


@pytest.mark.parametrize(
    "changes", [{"model.parents": 6}, {"model.input_neurons": 8}, {"runtime.split": [1, 1, 1]}]
)
def test_changes_that_fit_only_an_earlier_edition_get_it_and_the_reason(changes):
    with pytest.warns(UserWarning, match=f"earlier edition.*in the newest, {next(iter(changes))}"):
        assert load_config("popgym", changes) == load_config(RELEASED, changes)


def test_changes_that_fit_no_edition_are_refused_by_the_newest():
    with pytest.raises(InputError, match=r"more than model\.width = 4$"):
        load_config("popgym", {"model.parents": 99})


def test_a_users_file_of_the_same_name_has_no_editions(tmp_path):
    (tmp_path / "popgym.toml").write_text((SHIPPED / "popgym.toml").read_text())
    with pytest.raises(InputError, match=r"model\.parents = 6"):
        load_config(tmp_path / "popgym.toml", {"model.parents": 6})


def test_a_studys_runs_share_one_edition(tmp_path):
    (tmp_path / "study.toml").write_text('config = "popgym"\ngrid.model.parents = [2, 6]')
    with pytest.warns(UserWarning, match="earlier edition"):
        entries = expand(*read_study(str(tmp_path / "study.toml")), {})
    assert {entry.config.model.width for entry in entries} == {load_config(RELEASED).model.width}


@pytest.mark.slow
def test_a_run_resumes_by_name_in_the_edition_that_it_began_with(tmp_path):
    def train(config, steps, **options):
        settings = QUICK | {"steps": steps}
        return decoupled.train(settings=settings, config=config, progress=False, **options)

    train(RELEASED, 1, run_dir=tmp_path)
    sets = [f"--set={key}={value}" for key, value in (QUICK | {"steps": 2}).items()]
    done = finish(command("train", "popgym", *sets, "--run-dir", str(tmp_path), "--resume"))
    assert done.stderr.count("the run began with it") == 1
    with pytest.warns(UserWarning, match="the run began with it"):
        resumed = train("popgym", 3, run_dir=tmp_path, resume=True)
    assert resumed.summary["resumed_from_step"] == 2
    unbroken = train(RELEASED, 3)
    assert [row["loss"] for row in resumed.metrics] == [row["loss"] for row in unbroken.metrics]


def test_a_run_of_the_newest_edition_stays_in_it(tmp_path):
    decoupled.train(settings=QUICK, config="popgym", run_dir=tmp_path, progress=False)
    for folder in (tmp_path, tmp_path / "not begun"):
        assert load_config("popgym", QUICK, folder) == load_config("popgym", QUICK)
