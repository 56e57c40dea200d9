"""Small supervised tasks that a network cannot solve with its first layers frozen."""

from collections.abc import Callable
from dataclasses import dataclass
from pydoc_data.topics import topics

import numpy as np
import torch
from torch import Tensor

from decoupled.config import Config
from decoupled.seeds import generator
from decoupled.tasks.data.images import Images, load_images
from decoupled.tasks.supervised import Supervised, SupervisedTask, supervised_task

CONTEXT, FRAMES, FRAMES_BACK = 32, 8, 2
_TRAIN_ITEMS, _TEST_ITEMS, _IGNORED = 200_000, 10_000, -100
_Pair = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Windows:
    """Characters, and those that follow them."""

    text: Tensor
    starts: Tensor

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> _Pair:
        start = int(self.starts[index])
        return self.text[start : start + CONTEXT], self.text[start + 1 : start + CONTEXT + 1]


@dataclass(frozen=True)
class Draws:
    """Items of several images each, as [images, pixels]."""

    pixels: Tensor
    picks: Tensor  # [items, images]
    targets: Tensor

    def __len__(self) -> int:
        return len(self.picks)

    def __getitem__(self, index: int) -> _Pair:
        return self.pixels[self.picks[index]], self.targets[index]


def characters(config: Config) -> SupervisedTask:
    """The next character of Python's own help text. Every tenth passage is kept for the test."""
    paragraphs = dict.fromkeys(p for topic in topics.values() for p in topic.split("\n\n"))
    text = " ".join(" ".join(paragraphs).split()).encode("ascii", "replace")  # the topics overlap
    tokens, passage = torch.tensor(list(text)) - ord(" "), 32 * CONTEXT
    starts = torch.arange(len(tokens) - CONTEXT)
    inside, is_test = starts % passage < passage - CONTEXT, starts // passage % 10 == 0
    train = Windows(tokens, starts[inside & ~is_test])
    test = Windows(tokens, starts[inside & is_test & (starts % CONTEXT == 0)])
    return supervised_task(config, Supervised(train, test=test), ord("~") - ord(" ") + 1)


def digit_sum(config: Config) -> SupervisedTask:
    """The last digit of the sum of two images' labels."""
    return _of_images(config, 2, lambda labels: labels.sum(1) % 10)


def recall(config: Config) -> SupervisedTask:
    """At each frame, the label of the image two frames back."""

    def earlier(labels: Tensor) -> Tensor:
        return torch.nn.functional.pad(labels, (FRAMES_BACK, -FRAMES_BACK), value=_IGNORED)

    return _of_images(config, FRAMES, earlier)


def _of_images(config: Config, count: int, target: Callable[[Tensor], Tensor]) -> SupervisedTask:
    def items(images: Images, size: int) -> Draws:
        pixels, labels = images[np.arange(len(images))]
        if pixels.shape[-1] > 14:
            pixels = torch.nn.functional.avg_pool2d(pixels, 2)
        picks = torch.from_numpy(
            generator(0, "items", size).integers(len(images), size=(size, count))
        )
        return Draws(pixels.flatten(1), picks, target(labels[picks]))

    train, test = load_images(config.task)
    return supervised_task(
        config, Supervised(items(train, _TRAIN_ITEMS), test=items(test, _TEST_ITEMS)), 10
    )
