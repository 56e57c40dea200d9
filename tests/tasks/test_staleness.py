"""The four small tasks on which late gradients are studied."""

import numpy as np
import pytest
import torch
from torch import nn

import decoupled
from decoupled.config import load_config
from decoupled.networks.reference import ReadOut
from decoupled.tasks.data.images import load_images
from decoupled.tasks.factory import make_task
from tests.helpers import train

SHORT = {"steps": 3, "runtime.kind": "sim", "task.data": "digits", "task.eval_samples": 16}


def labelled_batch(name):
    """The labels of a batch's images, found by their pixels, and its targets."""
    config = load_config(name, SHORT)
    images = load_images(config.task)[0]
    pixels, labels = images[np.arange(len(images))]
    (inputs,), targets = make_task(config).batch(0)
    return labels[torch.cdist(inputs, pixels.flatten(1)[None]).argmin(2)], targets


def test_the_sum_is_of_the_two_labels():
    labels, targets = labelled_batch("sum")
    assert labels.shape == (64, 2) and targets.tolist() == [(a + b) % 10 for a, b in labels]


def test_recall_asks_for_the_label_of_two_frames_ago():
    labels, targets = labelled_batch("recall")
    assert torch.equal(targets[:, 2:], labels[:, :6]) and (targets[:, :2] == -100).all()


def test_a_characters_target_is_the_next_one():
    (inputs,), targets = make_task(load_config("text")).batch(0)
    assert inputs.shape == (16, 32) and torch.equal(inputs[:, 1:], targets[:, :-1])


def bigrams():
    return nn.Sequential(nn.Embedding(95, 8), nn.Linear(8, 8), ReadOut(8, 95))


def classes_last():
    return nn.Sequential(nn.Embedding(95, 8), nn.Linear(8, 95))


def test_a_users_model_can_give_an_output_for_each_position():
    def text(factory):
        own = {"model.kind": f"{__name__}:{factory.__name__}", "runtime.groups": 2}
        return load_config("text", SHORT | own)

    assert train(text(bigrams))["final_loss"] == pytest.approx(np.log(95), abs=0.5)
    with pytest.raises(decoupled.InputError, match=r"\['batch', 95, 32\], not \['batch', 32, 95\]"):
        train(text(classes_last))
