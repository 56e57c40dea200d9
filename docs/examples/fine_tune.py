"""Fine-tune DistilGPT2 on Python's own help texts, in two processes. It needs `transformers`."""

from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import decoupled

NAME = "distilbert/distilgpt2"
model = AutoModelForCausalLM.from_pretrained(NAME).train()
tokens = AutoTokenizer.from_pretrained(NAME)(" ".join(topics["types"].split()), verbose=False)
rows = torch.tensor(tokens["input_ids"]).unfold(0, 33, 32)
pairs = [({"input_ids": row[:-1]}, row[1:]) for row in rows]


def loss(output: dict, targets: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.cross_entropy(output["logits"].flatten(0, 1), targets.flatten())


task = decoupled.Supervised(pairs[8:], loss, test=pairs[:8])
settings = {"steps": 10, "task.batch": 4, "optimiser.lr": 1e-4, "checkpoint.every": 0}
settings |= {"runtime.kind": "zmq", "runtime.groups": 2, "mixing.controller": "none"}
result = decoupled.train(model, task, settings)
result.model.save_pretrained("fine-tuned")
tuned = AutoModelForCausalLM.from_pretrained("fine-tuned")
for name, each in {"before": model.eval(), "after": tuned}.items():
    print("test loss", name, loss(each(rows[:8, :-1]), rows[:8, 1:]).item())
