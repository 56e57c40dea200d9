"""The image sets: scikit-learn's digits, and torchvision's MNIST, Fashion-MNIST and CIFAR-10."""

import fcntl
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decoupled.config.settings import TaskConfig
from decoupled.errors import InputError, missing_extra
from decoupled.seeds import generator
from decoupled.tasks.data.idx import read_idx

# The class in torchvision, and the mean and deviation of its training pixels.
_SETS = {
    "mnist": ("MNIST", 0.1307, 0.3081),
    "fashion-mnist": ("FashionMNIST", 0.2860, 0.3530),
    "cifar10": ("CIFAR10", 0.4734, 0.2516),
}
_IDX_FILES = [
    f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
]


@dataclass(frozen=True)
class Images:
    """Labelled images, which are standardised as they are read."""

    pixels: np.ndarray  # [images, channels, height, width], bytes
    labels: np.ndarray
    mean: float
    deviation: float

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int | np.ndarray) -> tuple[Tensor, Tensor]:
        values = (self.pixels[index].astype(np.float32) - self.mean) / self.deviation
        return torch.from_numpy(values), torch.as_tensor(self.labels[index], dtype=torch.long)

    def only(self, classes: tuple[int, ...]) -> "Images":
        """These classes, numbered from 0 in the order given."""
        keep = np.isin(self.labels, classes)
        labels = (self.labels[keep, None] == np.array(classes)).argmax(1)
        return replace(self, pixels=self.pixels[keep], labels=labels)


def load_images(settings: TaskConfig) -> tuple[Images, Images]:
    """The training and the test images."""
    if settings.data == "digits":
        train, test = _digits()
    else:
        name, mean, deviation = _SETS[settings.data]
        read = _read_cifar if name == "CIFAR10" else _read_mnist
        parts = read(name, Path(settings.data_dir) if settings.data_dir else _download(name))
        train, test = (Images(*part, 255 * mean, 255 * deviation) for part in parts)
    if settings.classes:
        train, test = train.only(settings.classes), test.only(settings.classes)
    if not len(train) or not len(test):
        raise InputError(f"no image has a label in task.classes = {list(settings.classes)}")
    return train, test


def _digits() -> tuple[Images, Images]:
    from sklearn.datasets import load_digits

    digits = load_digits()
    pixels = digits.images[:, None].astype(np.uint8)
    order = generator(0, "digits").permutation(len(pixels))
    test, train = np.split(order, [len(order) // 5])
    moments = float(pixels[train].mean()), float(pixels[train].std())
    return (
        Images(pixels[train], digits.target[train], *moments),
        Images(pixels[test], digits.target[test], *moments),
    )


def _read_mnist(name: str, root: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    raw = root / name / "raw"
    paths = {f: raw / (f if (raw / f).is_file() else f"{f}.gz") for f in _IDX_FILES}
    if missing := [file for file, path in paths.items() if not path.is_file()]:
        raise InputError(f"{raw} lacks {missing[0]}; {_how_to_supply(name)}")
    parts, found = [], list(paths.values())
    for image_path, label_path in (found[:2], found[2:]):
        images, labels = read_idx(image_path, 3), read_idx(label_path, 1)
        if len(images) != len(labels):
            raise InputError(
                f"{image_path} has {len(images)} images, but {label_path.name} has "
                f"{len(labels)} labels; are two files swapped?"
            )
        if labels.max() > 9 or images.shape[1:] != (28, 28):
            raise InputError(f"{image_path} and its labels are not 28x28 images of ten classes")
        parts.append((images[:, None], labels))
    if len(parts[0][1]) < len(parts[1][1]):
        raise InputError(f"{found[0]} has fewer images than {found[2].name}; are they swapped?")
    return parts


def _read_cifar(name: str, root: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    try:  # torchvision checks each file's MD5 before it opens it
        sets = [_torchvision(name)(root, train=train) for train in (True, False)]
    except RuntimeError:
        raise InputError(f"{root} holds no whole CIFAR-10; {_how_to_supply(name)}") from None
    return [(part.data.transpose(0, 3, 1, 2), np.array(part.targets)) for part in sets]


def _download(name: str) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "decoupled")
    done = cache / f"{name}.downloaded"
    if done.exists():
        return cache
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # a study's runs all start at once
            _torchvision(name)(cache, download=True)
        done.touch()
    except (OSError, RuntimeError, EOFError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(
            f"{name} could not be downloaded ({cause}); {_how_to_supply(name)}"
        ) from None
    return cache


def _torchvision(name: str) -> Any:
    try:
        from torchvision import datasets
    except ImportError:
        raise missing_extra(name, "torchvision", "vision") from None
    return getattr(datasets, name)


def _how_to_supply(name: str) -> str:
    if name == "CIFAR10":
        return "set task.data_dir to a folder that holds cifar-10-batches-py/"
    return (
        f"set task.data_dir to a folder whose {name}/raw/ holds these, plain or as .gz: "
        + ", ".join(_IDX_FILES)
    )
