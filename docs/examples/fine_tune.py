"""Fine-tune SmolLM2-135M with LoRA on Python's own help texts, in three processes at lag 4.

It needs `transformers` and `peft`, and saves the adapter in the folder `adapter`.
"""

from pydoc_data.topics import topics

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import decoupled

NAME = "HuggingFaceTB/SmolLM2-135M"
tokenizer = AutoTokenizer.from_pretrained(NAME)
words = " ".join(" ".join(topics.values()).split())
rows = torch.tensor(tokenizer(words, verbose=False)["input_ids"]).unfold(0, 64, 64)
items = [{"input_ids": row, "labels": row} for row in rows]
test, data = items[::100], [item for k, item in enumerate(items) if k % 100]

torch.manual_seed(0)
lora = LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, target_modules=["q_proj", "v_proj"])
model = get_peft_model(AutoModelForCausalLM.from_pretrained(NAME), lora).train()

settings = {"steps": 60, "task.batch": 2, "optimiser.lr": 1e-3, "optimiser.clip": 1.0}
settings |= {"runtime.kind": "zmq", "runtime.groups": 3, "schedule.lag": 4}
result = decoupled.train(model, decoupled.Supervised(data, test=test), settings)
result.model.save_pretrained("adapter")

tuned = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(NAME), "adapter")
held_out = torch.stack([item["input_ids"] for item in test])
prompt = tokenizer('The "with" statement is used to', return_tensors="pt")
for name, each in {"before": model.eval(), "after": tuned}.items():
    with torch.no_grad():
        loss = each(input_ids=held_out, labels=held_out).loss
    text = each.generate(**prompt, max_new_tokens=24, pad_token_id=tokenizer.eos_token_id)
    print(f"{name}: test loss {loss:.3f}; {tokenizer.decode(text[0])!r}")
