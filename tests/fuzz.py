"""Mutation fuzzing of the three readers: `python -m tests.fuzz TARGET [--seconds 600]`.

Each case must be read, or refused with the project's own error. Checksums are mended after a
mutation, so that it reaches the parsers behind them.
"""

import argparse
import gzip
import json
import random
import resource
import shutil
import struct
import tempfile
import time
import zlib
from collections import Counter
from pathlib import Path

import msgspec
import psutil
import safetensors.torch
import torch

from decoupled.batch import Batch, Nest, Packing
from decoupled.checkpoint.store import read_checkpoint
from decoupled.errors import DecoupledError
from decoupled.pipeline import messages as m
from decoupled.pipeline.serialisation import as_bytes, unpack_state
from decoupled.tasks.data.idx import read_idx
from decoupled.transport.codec import Envelope, decode, encode
from tests.helpers import ROOT

STORED = ROOT / "tests" / "stored" / "format-1"
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2**31,
    2**40,
    2**63 - 1,
    0.5,
    "",
    "../x",
    "float32",
    [],
    {},
    [[]],
]


def mutate_bytes(data, draws):
    data = bytearray(data)
    for _ in range(draws.choice([1, 1, 2, 8])):
        at = draws.randrange(min(len(data), draws.choice([24, 400, 10**9])) + 1)
        patches = [
            b"",
            draws.randbytes(1),
            draws.randbytes(4),
            b"\xff" * 4,
            b"\0" * 4,
            b"9",
            data[:at],
        ]
        data[at : at + draws.choice([0, 1, 1, 4, 4, 10**9])] = draws.choice(patches)
    return bytes(data)


def mutate_tree(node, draws):
    if isinstance(node, dict | list) and node and draws.random() < 0.9:
        key = draws.choice(list(node) if isinstance(node, dict) else range(len(node)))
        node = node.copy()
        if draws.random() < 0.1:
            del node[key]
        else:
            node[key] = mutate_tree(node[key], draws)
        return node
    return draws.choice(ODD_VALUES)


def message_case(draws, folder):
    x = torch.ones(3, 4)
    message = draws.choice(
        [
            m.Activation(
                3,
                Batch(
                    Nest((x.T, x.long())),
                    Nest.of({"y": x}),
                    x[0] > 0,
                    4,
                    Packing((2,), (torch.arange(2),)),
                ),
                True,
            ),
            m.TrueGradient(1, (x.double(), None, x[:0])),
            m.Report(2, 1, {"layer0": {"lambda": 0.5}}, (1, 2), None),
            m.Usage(9, 0, {"peak_bytes": 1.0}, [("wait", 1, 0.0, 1.0)]),
            m.File(0, "head", torch.zeros(9, dtype=torch.uint8)),
        ]
    )
    header = encode(Envelope(0, 0.0, message))[0]
    if draws.random() < 0.5:
        header = msgspec.msgpack.encode(mutate_tree(msgspec.msgpack.decode(header), draws))
    else:
        header = mutate_bytes(header, draws)
    decode(header, lambda size: torch.empty(size, dtype=torch.uint8))


def idx_case(draws, folder):
    shape = draws.choice([(5,), (2, 4, 4)])
    data = bytes([0, 0, 8, len(shape)]) + struct.pack(f">{len(shape)}I", *shape)
    data += bytes(5 if len(shape) == 1 else 32)
    steps = draws.choice([[mutate_bytes], [mutate_bytes, gzip_it], [gzip_it, mutate_bytes]])
    for step in steps:
        data = step(data, draws)
    (folder / "idx").write_bytes(data)
    assert read_idx(folder / "idx", len(shape)).ndim == len(shape)


def gzip_it(data, draws):
    return gzip.compress(data, mtime=0)


def checkpoint_case(draws, folder):
    source = draws.choice(sorted(STORED.glob("*/checkpoints/step-*")))
    shutil.copytree(source, copy := folder / "checkpoint", dirs_exist_ok=True)
    body = json.loads((copy / "manifest.json").read_text())
    del body["crc32"]
    name, what = (
        draws.choice(list(body["files"])),
        draws.choice(["file", "tree", "manifest", "text"]),
    )
    path = copy / f"{name}.safetensors"
    if what in ("file", "tree"):
        data = (
            mutate_bytes(path.read_bytes(), draws)
            if what == "file"
            else with_mutated_tree(path, draws)
        )
        path.write_bytes(data)
        body["files"][name] = len(data), zlib.crc32(data)
    body = mutate_tree(body, draws) if what == "manifest" else body
    if isinstance(body, dict):
        body["crc32"] = zlib.crc32(json.dumps(body, sort_keys=True).encode())
    text = json.dumps(body).encode()
    (copy / "manifest.json").write_bytes(mutate_bytes(text, draws) if what == "text" else text)
    if (data := read_checkpoint(copy).files.get(name)) is not None:
        unpack_state(data, dict)


def with_mutated_tree(path, draws):
    tensors = safetensors.torch.load(path.read_bytes())
    tree = json.dumps(mutate_tree(json.loads(as_bytes(tensors["tree"])), draws)).encode()
    return safetensors.torch.save(tensors | {"tree": torch.tensor(list(tree), dtype=torch.uint8)})


TARGETS = {"message": message_case, "idx": idx_case, "checkpoint": checkpoint_case}


def fuzz(target, seeds):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            try:
                TARGETS[target](random.Random(seed), Path(folder))
                outcomes["read"] += 1
            except DecoupledError:
                outcomes["refused"] += 1
            except BaseException as error:
                error.add_note(f"{target}, seed {seed}")
                raise
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=600)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cap = psutil.Process().memory_info().vms + 2**30  # PyTorch's libraries, and 1 GiB
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    deadline = time.monotonic() + arguments.seconds
    seeds = (seed for seed, _ in enumerate(iter(lambda: time.monotonic() < deadline, False)))
    print(arguments.target, dict(fuzz(arguments.target, seeds)))


if __name__ == "__main__":
    main()
