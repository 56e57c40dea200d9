"""The models and tasks of the fine-tuning studies. Two of the models need `transformers`."""

import os
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from decoupled.checkpoint.files import write_whole
from decoupled.networks.reference import CausalLayer, ReadOut, Tokens
from decoupled.seeds import generator, seeded_torch
from decoupled.tasks.staleness import CONTEXT
from decoupled.tasks.supervised import Supervised

LANGUAGE_MODEL, ENCODER = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"
MODULES = ("argparse", "datetime", "difflib", "doctest", "inspect", "pickle", "tarfile", "typing")
_LAYERS, _WIDTH, _CHARACTERS = 8, 48, ord("~") - ord(" ") + 1
_BATCHES, _BATCH, _RATE, _WARM_UP = 3000, 8, 5e-3, 50  # of the small model's pretraining


def small_model() -> nn.Module:
    """Eight layers, pretrained on the characters of the standard library's source. That takes a
    few minutes, and so the weights are kept in the user's cache folder."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = cache / "decoupled" / "small-model-1.safetensors"
    with seeded_torch(generator(0, "pretraining")):
        model = _transformer()
        if not path.exists():
            _pretrain(model)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, safetensors.torch.save(model.state_dict()))
    model.load_state_dict(safetensors.torch.load_file(path))
    return model


def small_model_but_frozen() -> nn.Module:
    return _but_last_group(small_model())


def untrained_model_but_frozen() -> nn.Module:
    return _but_last_group(_transformer())


def language_model() -> nn.Module:
    """With its embedding frozen, which is also its read-out."""
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(LANGUAGE_MODEL).train()
    model.get_input_embeddings().requires_grad_(False)
    return model


def next_token() -> Supervised:
    """The next token of Python's own help text."""
    paragraphs = dict.fromkeys(p for topic in topics.values() for p in topic.split("\n\n"))
    rows = _rows(LANGUAGE_MODEL, " ".join(paragraphs), CONTEXT + 1)
    return _held_out([({"input_ids": row[:-1]}, row[1:]) for row in rows], _token_loss)


def encoder() -> nn.Module:
    from transformers import AutoModelForSequenceClassification as Classifier

    return Classifier.from_pretrained(ENCODER, num_labels=len(MODULES)).train()


def which_module() -> Supervised:
    """Which of eight modules of the standard library a piece of source comes from."""
    each = [_rows(ENCODER, _source(f"{name}.py"), CONTEXT) for name in MODULES]
    pieces = zip(*each, strict=False)  # as many of each
    pairs = [({"input_ids": row}, label) for rows in pieces for label, row in enumerate(rows)]
    return _held_out(pairs, cross_entropy)


def _transformer() -> nn.Module:
    layers = [CausalLayer(_WIDTH) for _ in range(_LAYERS)]
    return nn.Sequential(
        Tokens(_CHARACTERS, CONTEXT, _WIDTH), *layers, ReadOut(_WIDTH, _CHARACTERS)
    )


def _but_last_group(model: nn.Module) -> nn.Module:
    """Only the last of four groups trains: two layers and the read-out."""
    for module in list(model.children())[:-3]:
        module.requires_grad_(False)
    return model


def _pretrain(model: nn.Module) -> None:
    text = " ".join(_source("*.py").split()).encode("ascii", "replace")
    tokens = (torch.tensor(list(text)) - ord(" ")).clamp(0, _CHARACTERS - 1)
    windows, optimiser = tokens.unfold(0, CONTEXT + 1, 1), torch.optim.Adam(model.parameters())
    for step in range(_BATCHES):
        rate = _RATE * min(1, (step + 1) / _WARM_UP) * (1 - step / _BATCHES)
        optimiser.param_groups[0]["lr"] = rate
        batch = windows[torch.randint(len(windows), (_BATCH,))]
        optimiser.zero_grad()
        cross_entropy(model(batch[:, :-1]), batch[:, 1:]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimiser.step()


def _source(pattern: str) -> str:
    files = sorted(Path(sysconfig.get_path("stdlib")).glob(pattern))
    return " ".join(file.read_text("utf-8") for file in files)


def _rows(tokenizer: str, text: str, length: int) -> Tensor:
    from transformers import AutoTokenizer

    encode = AutoTokenizer.from_pretrained(tokenizer)
    tokens = encode(" ".join(text.split()), add_special_tokens=False, verbose=False)["input_ids"]
    return torch.tensor(tokens).unfold(0, length, length)


def _held_out(pairs: list[Any], loss: Any) -> Supervised:
    """Every tenth run of 32 pairs is kept for the test."""
    train, test = ([p for k, p in enumerate(pairs) if (k // 32 % 10 == 0) == t] for t in (0, 1))
    return Supervised(train, loss, test=test)


def _token_loss(output: Any, targets: Tensor) -> Tensor:
    return cross_entropy(output["logits"].flatten(0, 1), targets.flatten())
