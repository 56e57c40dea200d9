"""Studies, reports and the diagnosis."""

import re

import pytest
import torch

from decoupled.errors import InputError, RunError
from decoupled.report.page import write_report
from decoupled.studies.diagnosis import Moments, diagnose
from tests.helpers import command, finish, small, small_settings, train
from tests.studies.helpers import rows_of, run

STUDY = """
config = "digits"
seeds = [0, 1]
grid.optimiser.lr = [0.001, 0.01]
methods.plain.set.mixing.controller = "none"
methods."=1+1 <script>$x_$".grid.schedule.lag = [2]
"""


def study(tmp_path, text=STUDY, shard=slice(None), **changes):
    return run(tmp_path, text, shard, small_settings("digits", task__eval_every=4, **changes))


def test_a_study_runs_in_shards_skips_what_is_done_and_makes_a_report(tmp_path):
    assert len(study(tmp_path, shard=slice(0, None, 3))) == 3
    assert [row["status"] for row in rows_of(tmp_path / "out")].count("not run") == 5
    assert "min left" in study(tmp_path)[0][2] and study(tmp_path) == []
    rows = rows_of(tmp_path / "out")
    assert len(rows) == 8 and {row["method"] for row in rows} == {"plain", "'=1+1 <script>$x_$"}
    alone = train(small(mixing__controller="none", optimiser__lr=0.001, task__eval_every=4))
    assert float(rows[0]["mean_score"]) == pytest.approx(alone["mean_score"], rel=1e-5)
    with pytest.raises(InputError, match=r"task\.p_flip"):
        study(tmp_path, task__p_flip=0.3)

    page = write_report([tmp_path / "out"], tmp_path / "report").read_text()
    figures = {path.stem for path in (tmp_path / "report").glob("*.png")}
    assert figures >= {
        "score-by-samples",
        "score-by-seconds",
        "sweep-optimiser.lr",
        "lambda",
        "trust",
        "lag",
    }
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert set(re.findall(r'src="(\w+):', page)) == {"data"}


def test_a_study_survives_a_failed_run(tmp_path):
    with pytest.raises(RunError, match="1 of 2 runs failed"):
        study(
            tmp_path,
            'config = "digits"\ngrid.optimiser.schedule = ["tests.toys:explode_at_7", "linear"]',
        )
    failed, finished = rows_of(tmp_path / "out")
    assert (failed["status"], finished["status"]) == ("failed", "finished") and "NaN" in failed[
        "error"
    ]


def test_the_expert_network_gives_the_theorys_ratio(tmp_path):
    done = finish(
        command("study", "expert", "--run-dir", tmp_path, "--set", "d=6", "--set", "k=[2, 4]")
    )
    rows = rows_of(tmp_path)
    assert (
        done.returncode == 0 and len(rows) == 6 and list(rows[0])[:4] == ["case", "d", "k", "ratio"]
    )
    for row in rows:
        assert float(row["ratio"]) == pytest.approx(2 ** (6 - int(row["k"])), rel=0.15)
    assert write_report([tmp_path], tmp_path).exists() and (tmp_path / "expert.png").exists()


def test_the_three_terms_and_the_best_lambda_where_they_are_known():
    """true = 1 + x + 2 noise, and synthetic = 1 + x + 1: errors (4, 1, 0) and (0, 1, 1)."""
    torch.manual_seed(0)
    moments, size = Moments(), 2000
    for _ in range(60):
        signal = 1 + torch.randn(size)
        draws = [signal + 2 * torch.randn(size) for _ in range(2)]
        moments.add(*(torch.stack([true, true, signal + 1]) / size**0.5 for true in draws))
    assert moments.error(0) == pytest.approx((4, 1, 0), abs=0.06)
    assert moments.error(2) == pytest.approx((0, 1, 1), abs=0.06)
    assert moments.best_lambda() == pytest.approx(1 / (1 + 4), abs=0.01)


def test_diagnosis_of_runs_whose_answer_is_known(tmp_path):
    # Rewards are coin flips and the predictors stay zero, so zero is the exact gradient.
    silent = {"mixing__predictor_lr": 0, "mixing__head": "none"}
    train(small(task__p_flip=0.5, **silent), tmp_path / "noise")
    for finding in diagnose(tmp_path / "noise", {}, 100):
        true = finding.errors["true"]
        assert true.noise > 5 * abs(true.spread) and finding.best_lambda < 0.1
        assert abs(finding.errors["mixed"].bias) < 0.05 * true.noise
        assert abs(sum(finding.errors["synthetic"])) < 0.05 * sum(true)
    # Labels have no noise, and with λ = 1 the mixed gradient is the true one.
    exact = {"task__kind": "supervised", "mixing__controller": "fixed", "mixing__lambda_init": 1}
    train(small(**silent, **exact), tmp_path / "labels")
    for finding in diagnose(tmp_path / "labels", {}, 30):
        assert finding.errors["true"].noise == pytest.approx(0, abs=1e-12)
        assert finding.errors["synthetic"].bias > 0  # zero misses the mean gradient
        assert finding.errors["mixed"] == pytest.approx(finding.errors["true"], abs=1e-12)


@pytest.mark.parametrize(("name", "blocks"), [("digits", 4), ("escape", 1)])
def test_the_diagnose_command(tmp_path, name, blocks):
    train(small(name), tmp_path)
    done = finish(command("diagnose", tmp_path, "--batches", 3))
    assert done.stdout.count("λ chosen") == blocks, done.stderr
    assert done.stdout.split("\n\n")[-1].startswith("Recommendation: ")
