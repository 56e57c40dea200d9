import gzip
import hashlib
import struct
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from decoupled.config.settings import TaskConfig
from decoupled.errors import InputError
from decoupled.tasks.data.images import load_images
from decoupled.tasks.factory import make_task
from tests.helpers import SHARED, free_port, needs_shared, small, train

IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


def write_set(folder, zipped=False):
    folder.mkdir(parents=True)
    for part, count in (("train", 30), ("t10k", 10)):
        files = {
            "images-idx3": struct.pack(">4I", 0x803, count, 28, 28) + bytes([255]) * count * 784,
            "labels-idx1": struct.pack(">2I", 0x801, count) + bytes(k % 10 for k in range(count)),
        }
        for kind, data in files.items():
            (folder / f"{part}-{kind}-ubyte{'.gz' * zipped}").write_bytes(
                gzip.compress(data) if zipped else data
            )
    return folder


@pytest.mark.parametrize(
    ("data", "name", "zipped"),
    [("mnist", "MNIST", False), ("mnist", "MNIST", True), ("fashion-mnist", "FashionMNIST", True)],
)
def test_a_data_folder_is_only_read(tmp_path, data, name, zipped):
    write_set(tmp_path / "my données" / name / "raw", zipped)
    before = set(tmp_path.rglob("*"))
    summary = train(small(task__data=data, task__data_dir=str(tmp_path / "my données"), steps=2))
    assert summary["status"] == "finished" and set(tmp_path.rglob("*")) == before


def test_pixels_are_normalised_and_classes_can_be_left_out(tmp_path):
    write_set(tmp_path / "MNIST" / "raw")
    images, _ = load_images(TaskConfig(data="mnist", data_dir=str(tmp_path), classes=(0, 1, 3)))
    assert images.labels.tolist() == [0, 1, 2] * 3
    np.testing.assert_allclose(images[0][0], (1 - 0.1307) / 0.3081, rtol=1e-6)


def swap(folder, a, b):
    first, second = (folder / a).read_bytes(), (folder / b).read_bytes()
    (folder / a).write_bytes(second), (folder / b).write_bytes(first)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda f: (f / IMAGES).write_bytes((f / IMAGES).read_bytes()[:999]), "is cut off"),
        (
            lambda f: (f / IMAGES).write_bytes(gzip.compress((f / IMAGES).read_bytes())[:-9]),
            "is cut off",
        ),
        (lambda f: swap(f, IMAGES, LABELS), "swapped"),
        (lambda f: swap(f, LABELS, "t10k-labels-idx1-ubyte"), "30 images, but .* 10 labels"),
        (lambda f: (f / IMAGES).write_bytes(struct.pack(">4I", 0x803, 2**31, 28, 28)), "the limit"),
        (lambda f: (f / LABELS).unlink(), f"lacks {LABELS}; set task.data_dir"),
    ],
)
def test_a_bad_data_file_gets_one_clear_line(tmp_path, damage, words):
    damage(write_set(tmp_path / "MNIST" / "raw"))
    with pytest.raises(InputError, match=words) as error:
        load_images(TaskConfig(data="mnist", data_dir=str(tmp_path)))
    assert "\n" not in str(error.value)


@pytest.fixture
def mnist(tmp_path, monkeypatch):
    from torchvision.datasets import MNIST

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{free_port()}/"])
    return MNIST


def test_mnist_is_downloaded_once(tmp_path, monkeypatch, mnist):
    served = write_set(tmp_path / "served", zipped=True)
    monkeypatch.setattr(
        mnist,
        "resources",
        [(p.name, hashlib.md5(p.read_bytes()).hexdigest()) for p in served.iterdir()],
    )
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)
    ) as server:
        monkeypatch.setattr(mnist, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
        threading.Thread(target=server.serve_forever).start()
        try:
            assert len(load_images(TaskConfig(data="mnist"))[0]) == 30
        finally:
            server.shutdown()
    assert len(load_images(TaskConfig(data="mnist"))[1]) == 10


def test_with_no_network_the_error_says_how_to_supply_the_files(mnist):
    with pytest.raises(InputError, match=f"could not be downloaded.*task.data_dir.*{IMAGES}"):
        load_images(TaskConfig(data="mnist"))


def test_cifar_10_by_name(tmp_path, monkeypatch):
    import pickle

    from torchvision.datasets import CIFAR10

    settings = {"task__data": "cifar10", "task__data_dir": str(tmp_path), "steps": 2}
    with pytest.raises(InputError, match="cifar-10-batches-py"):
        make_task(small(**settings))
    (tmp_path / CIFAR10.base_folder).mkdir()
    data = pickle.dumps(
        {"data": np.zeros((10, 3072), np.uint8), "labels": [*range(10)], "label_names": []}
    )
    (tmp_path / CIFAR10.base_folder / "batch").write_bytes(data)
    listed = ["batch", hashlib.md5(data).hexdigest()]
    for name, value in {
        "train_list": [listed],
        "test_list": [listed],
        "meta": {"filename": listed[0], "md5": listed[1], "key": "label_names"},
    }.items():
        monkeypatch.setattr(CIFAR10, name, value)
    assert make_task(small(**settings)).example().tensors[0].shape == (2, 3, 32, 32)


@needs_shared
def test_real_mnist():
    images, test = load_images(TaskConfig(data="mnist", data_dir=str(SHARED / "data")))
    pixels = test[np.arange(10_000)][0]
    assert (len(images), len(test)) == (60_000, 10_000)
    assert (float(pixels.mean()), float(pixels.std())) == pytest.approx((0, 1), abs=0.02)
