"""The network."""

from dataclasses import dataclass

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class ModelConfig:
    kind: str = setting(
        "sparse",
        "The network: feed-forward or recurrent SparseNet, a baseline, or your own factory.",
        names=(
            "sparse",
            "recurrent",
            "dense",
            "gru",
            "lstm",
            "transformer",
            "residual",
            "residual-sparse",
            "residual-gru",
        ),
    )
    layers: int = setting(5, "Number of hidden layers.", least=1, most=10_000)
    width: int = setting(200, "Neurons in a layer (W), or units in a baseline's.", least=1)
    neuron_dim: int = setting(10, "Numbers that a neuron puts out (q).", least=1)
    slots: int = setting(5, "Slots in a neuron (M).", least=1)
    parents: int = setting(5, "Neurons that a neuron reads (P).", least=1)
    embedding: int = setting(128, "Width of a recurrent network's embedding.", least=1)
    input_neurons: int = setting(16, "Recurrent neurons that see the embedding.", least=1)
    head_slots: int = setting(6, "Slots for each action in the recurrent head.", least=1)
    detach_head: bool = setting(False, "Pass no gradient from the head down (a control).")
