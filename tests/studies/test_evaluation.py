"""`eval` agrees with the run's own last evaluation, where both see all the data."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.config import load_config
from decoupled.studies.evaluation import Evaluator
from tests.helpers import train


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(3.0))

    def forward(self, output, target):
        return (self.scale * output - target).square().mean()


def model():
    return nn.Sequential(nn.Conv1d(4, 3, 1))


def inputs():
    return torch.randn(12, 4, 5, generator=torch.Generator().manual_seed(0))


def tempered():
    return decoupled.Supervised(TensorDataset(inputs(), inputs()[:, :3]), Tempered())


def padded():
    labels = inputs()[:, :3].argmax(1)
    labels[1:, 1:] = -100
    return decoupled.Supervised(TensorDataset(inputs(), labels))


@pytest.mark.parametrize("task", ["tempered", "padded"])
def test_a_losss_parameters_and_ignored_labels_count_as_in_training(tmp_path, task):
    kinds = {"model.kind": f"{__name__}:model", "task.kind": f"{__name__}:{task}"}
    config = load_config(None, kinds | {"steps": 8, "task.batch": 3, "optimiser.lr": 0.05})
    expected = train(config, tmp_path)["final_score"]
    assert Evaluator(tmp_path, {}).score().mean == pytest.approx(expected, rel=1e-5)
