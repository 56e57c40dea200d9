"""Well-known architectures at tiny sizes, each with a small task that it can learn."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn.functional import cross_entropy, interpolate, max_pool2d

CLASSES, TOKENS = 3, 12


@dataclass
class Case:
    model: nn.Module
    draw: Any  # (samples, length) -> inputs, targets
    loss: Any = cross_entropy
    steps: int = 40  # to train for


class UNet(nn.Module):
    def __init__(self):
        super().__init__()

        def stage(a, b):
            return nn.Sequential(nn.Conv2d(a, b, 3, padding=1), nn.GroupNorm(2, b), nn.ReLU(True))

        self.down = nn.ModuleList([stage(3, 4), stage(4, 8)])
        self.bottom = stage(8, 8)
        self.up = nn.ModuleList([stage(16, 4), stage(8, 4)])
        self.out = nn.Conv2d(4, CLASSES, 1)

    def forward(self, x):
        skips = []
        for stage in self.down:
            skips.append(x := stage(x))
            x = max_pool2d(x, 2)
        x = self.bottom(x)
        for stage in self.up:
            skip = skips.pop()
            x = stage(torch.cat([interpolate(x, skip.shape[2:]), skip], 1))
        return self.out(x)


def images(side):
    def draw(samples, _):
        labels = torch.randint(CLASSES, (samples,))
        tint = torch.eye(3)[labels][:, :, None, None]
        return torch.randn(samples, 3, side, side) / 2 + tint, labels

    return draw


def pixels(samples, side):
    x = torch.randn(samples, 3, side, side)
    return x, x.argmax(1)


def text(samples, length):
    """Counting on from a random token. The second half of the first sample is padding."""
    tokens = (torch.randint(TOKENS, (samples, 1)) + torch.arange(length + 1)) % TOKENS
    mask = torch.ones(samples, length, dtype=torch.long)
    mask[0, length // 2 :] = 0
    inputs = {"input_ids": tokens[:, :-1].clone(), "attention_mask": mask}
    return inputs, tokens[:, 1:].masked_fill(mask == 0, -100)


def labelled_text(samples, length):
    inputs, _ = text(samples, length)
    return inputs, inputs["input_ids"][:, 0] % CLASSES


def token_loss(output, targets):
    return cross_entropy(output.logits.flatten(0, 1), targets.flatten())


def label_loss(output, targets):
    return cross_entropy(output.logits, targets)


def resnet():
    from torchvision.models import resnet18

    return Case(resnet18(num_classes=CLASSES), images(8), steps=12)


def mobilenet():
    from torchvision.models import mobilenet_v3_small

    return Case(
        mobilenet_v3_small(num_classes=CLASSES, width_mult=0.25, dropout=0.0), images(16), steps=25
    )


def vit():
    from torchvision.models import VisionTransformer

    model = VisionTransformer(8, 4, 2, 2, 16, 32, num_classes=CLASSES)
    nn.init.normal_(model.heads.head.weight, std=0.1)  # from zero, nothing else has a gradient
    return Case(model, images(8))


def unet():
    return Case(UNet(), pixels, steps=100)


def gpt2(**changes):
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_positions": 16, "n_embd": 16, "n_layer": 3, "n_head": 2, "vocab_size": TOKENS}
    rest = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
    rest |= {"bos_token_id": 0, "eos_token_id": 0}
    return Case(GPT2LMHeadModel(GPT2Config(**sizes | rest | changes)), text, token_loss)


def llama():
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "vocab_size": TOKENS}
    return Case(LlamaForCausalLM(LlamaConfig(**sizes)), text, token_loss)


def distilbert():
    from transformers import DistilBertConfig, DistilBertForSequenceClassification

    sizes = {"dim": 16, "hidden_dim": 32, "n_layers": 2, "n_heads": 2, "vocab_size": TOKENS}
    rest = {"dropout": 0.0, "attention_dropout": 0.0, "seq_classif_dropout": 0.0}
    config = DistilBertConfig(**sizes, **rest, max_position_embeddings=16, num_labels=CLASSES)
    return Case(DistilBertForSequenceClassification(config), labelled_text, label_loss)


ZOO = [resnet, mobilenet, vit, unet, gpt2, llama, distilbert]
