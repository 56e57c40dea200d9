"""Whatever holds under backpropagation holds under every rule. A rule joins by being registered."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, TensorDataset

import decoupled
from decoupled.config.registry import RULES

X = torch.randn(16, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
TASK = decoupled.Supervised(TensorDataset(X, Y))
USUAL = {"steps": 24, "task.batch": 16, "optimiser.lr": 0.02, "schedule.lag": 1}
USUAL |= {"runtime.groups": 3, "runtime.split": [1, 1, 2], "runtime.kind": "sim"}
USUAL |= {"runtime.device": "cpu", "checkpoint.every": 0, "mixing.lambda_init": 0.99}


@pytest.fixture(params=RULES)
def train(request, tmp_path_factory):
    def run(model, settings=(), task=TASK, **options):
        options.setdefault("run_dir", tmp_path_factory.mktemp("run"))
        settings = USUAL | {"mixing.controller": request.param} | dict(settings)
        return decoupled.train(model, task, settings, progress=False, **options)

    run.rule = request.param
    return run


def network(first=None, inputs=4):
    torch.manual_seed(1)
    layers = [nn.Sequential(nn.Linear(n, 8), nn.Tanh()) for n in (inputs, 8, 8)]
    layers[0] = nn.Sequential(first(), layers[0]) if first else layers[0]
    return nn.Sequential(*layers, nn.Linear(8, 3))


def has_learnt(model, inputs=X):
    return cross_entropy(model(inputs), Y) < 0.7 * math.log(3)


def test_a_sparse_gradient_stays_sparse(train):
    def optimisers(parameters, lr):
        return [torch.optim.SparseAdam(parameters[:1], lr), torch.optim.Adam(parameters[1:], lr)]

    model = network(lambda: nn.Sequential(nn.Embedding(20, 2, sparse=True), nn.Flatten()))
    tokens = torch.stack([Y, Y + 3], 1)
    task = decoupled.Supervised(TensorDataset(tokens, Y))
    found = train(model, {"optimiser.kind": optimisers}, task).model
    moved = (found[0][0][0].weight != model[0][0][0].weight).any(1)
    assert moved.tolist() == [True] * 6 + [False] * 14 and has_learnt(found, tokens)


def test_unused_and_frozen_parameters_stay_even_under_weight_decay(train):
    model = network()
    model[0][0].spare = nn.Parameter(torch.ones(3))
    model[1].requires_grad_(False)
    model[0][0].bias.requires_grad_(False)
    found = train(model, {"optimiser.kind": "AdamW"}).model
    before, after = model.state_dict(), found.state_dict()
    still = {name for name in before if torch.equal(before[name], after[name])}
    assert still == {"0.0.spare", "0.0.bias", "1.0.weight", "1.0.bias"} and has_learnt(found)


@pytest.mark.parametrize("own_head", [False, True])
def test_it_learns_under_autocast(train, own_head):
    head = {"mixing.local_head": lambda group, x: nn.Linear(8, 3)} if own_head else {}
    assert has_learnt(train(network(), {"runtime.precision": "bf16"} | head).model)


class Filter(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(3, dtype=torch.complex128))

    def forward(self, x):
        return torch.fft.irfft(torch.fft.rfft(x) * self.gain).float()


def test_a_complex_weight_is_trained_and_saved(train, tmp_path):
    whole = train(network(Filter)).model
    train(network(Filter), {"steps": 9, "checkpoint.every": 9}, run_dir=tmp_path)
    halves = train(network(Filter), run_dir=tmp_path, resume=True).model
    torch.testing.assert_close(halves.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert whole[0][0].gain[1].imag.abs() > 1e-3 and has_learnt(whole)


def test_every_scheduler_counts_updates_and_not_batches(train):
    made = []

    def scheduler(optimiser):
        made.append(torch.optim.lr_scheduler.StepLR(optimiser, 1, 0.5))
        return made[-1]

    settings = {"optimiser.scheduler": scheduler, "optimiser.accumulate": 4, "steps": 400}
    train(network(), settings | {"task.eval_every": 16}, callbacks=[lambda row: "score" in row])
    stepped = [each.last_epoch for each in made if each.last_epoch]
    assert len(stepped) >= 4 and set(stepped) <= {4, 5}  # one more applies what was in flight


@pytest.mark.parametrize("bad", [8, 9])
def test_a_nan_is_named_as_one(train, bad):
    batches = [(X, X[:, :3].clone()) for _ in range(24)]
    batches[bad][1][0, 0] = torch.nan
    task = decoupled.Supervised(DataLoader(batches, batch_size=None), mse_loss)
    with pytest.raises(decoupled.DecoupledError, match="NaN") as caught:
        train(network(), task=task)
    assert not isinstance(caught.value, decoupled.InputError)


@pytest.mark.parametrize("scale", [2.0**80, 2.0**-80])
def test_huge_and_tiny_gradients_train_as_usual_ones(train, scale):
    """The predictors are fitted to the gradient's own size, so here they are left out."""
    task = decoupled.Supervised(TensorDataset(X, Y), lambda x, y: scale * cross_entropy(x, y))
    plain = {"optimiser.kind": "SGD", "mixing.local_lr": 1, "optimiser.lr": 0.1}
    plain |= {"mixing.lambda_init": 1, "mixing.momentum": 1, "mixing.predictor_lr": 0}
    if train.rule == "calibrated":  # whose predictors sleep, unless λ is held
        del plain["mixing.momentum"]
    scaled = {"optimiser.kind": lambda p, lr: torch.optim.SGD(p, lr / scale)}
    found, expected = train(network(), plain | scaled, task), train(network(), plain)
    torch.testing.assert_close(found.model.state_dict(), expected.model.state_dict())


def tagging(labels):
    tokens = torch.randint(5, labels.shape, generator=torch.Generator().manual_seed(0))
    loader = DataLoader(TensorDataset(tokens, torch.where(labels, tokens % 3, -100)), 2)
    return decoupled.Supervised(loader, lambda x, y: cross_entropy(x.transpose(1, 2), y))


def test_by_labels_an_update_is_that_of_one_large_batch(train):
    """Its batches have 20, 3 and 0 labels."""
    labels = torch.arange(10) < torch.tensor([10, 10, 2, 1, 0, 0])[:, None]
    settings = {"steps": 3, "optimiser.accumulate": 3, "optimiser.accumulate_by": "labels"}
    settings |= {"optimiser.kind": "SGD", "schedule.lag": 0, "mixing.local_lr": 0}
    settings |= {"mixing.lambda_init": 1, "mixing.momentum": 1}
    settings |= {"mixing.lambda_near": 1, "mixing.lambda_true": 1, "mixing.every": 1}
    model, task = network(lambda: nn.Embedding(5, 4)), tagging(labels)
    expected = copy.deepcopy(model)
    tokens, targets = task.data.dataset.tensors
    task.loss(expected(tokens), targets).backward()
    torch.optim.SGD(expected.parameters(), 0.02).step()
    found = train(model, settings, task).model
    torch.testing.assert_close(found.state_dict(), expected.state_dict())


@pytest.mark.parametrize(("second", "count"), [(2, 1), (9, 0)])
def test_uneven_batches_in_an_update_are_warned_of_once(train, second, count):
    labels = torch.arange(10) < torch.tensor([10, 10, second, second])[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = network(lambda: nn.Embedding(5, 4))
        train(model, {"steps": 8, "optimiser.accumulate": 2}, tagging(labels))
    assert sum("accumulate_by=labels" in str(each.message) for each in caught) == count
