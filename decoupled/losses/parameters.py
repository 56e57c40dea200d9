"""The tensors that a user's loss learns, and the state that it keeps."""

import dis
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from msgspec.structs import replace
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from decoupled.blocks.block import BlockContext
from decoupled.capture.reach import Entry, Reach
from decoupled.errors import InputError
from decoupled.optimisation.optimisers import make_optimiser
from decoupled.optimisation.weights import Weights, WeightsState
from decoupled.tensors import Named, Tensors

PREFIX = "loss."  # of their names, beside the model's


class LossWeights(Weights):
    """A loss's trained values. The user's own parameters hold them only within `lent`."""

    def __init__(self, loss: Callable[..., Any], context: BlockContext) -> None:
        # A local head sets this, so that its own copy of the loss's state is saved and restored.
        self.around: Callable[[], AbstractContextManager[None]] = nullcontext
        self._first = Reach(loss)
        tensors = self._first.parts_of(Tensor)
        learnable = {k: t for k, t in tensors.items() if t.requires_grad and t.is_leaf}
        entries = context.recipe.catalogue() if learnable else {}
        self._models = {id(e.original()): name for name, e in entries.items()}
        self._names = {id(tensor): name for name, tensor in learnable.items()}
        self._reads_model = bool(self._models.keys() & self._names.keys())
        if self._reads_model:
            _refuse_side_outputs(self._first, self._models)

        # Whether a module in a closure is a teacher or a head to be learnt, only the user knows.
        owner = getattr(loss, "__self__", loss)
        own = set(owner.parameters()) if isinstance(owner, nn.Module) else set()
        others = {p for m in self._first.parts_of(nn.Module).values() for p in m.parameters()} - own
        self.parameters: Named = {
            PREFIX + name: tensor
            for name, tensor in learnable.items()
            if tensor not in others and id(tensor) not in self._models
        }
        values = {k: p.detach().to(context.device, copy=True) for k, p in self.parameters.items()}
        super().__init__(values, make_optimiser(context.recipe) if values else None)

    @contextmanager
    def lent(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, parameter in self.parameters.items():
                stack.callback(setattr, parameter, "data", parameter.data)
                parameter.data = self.values[name].to(parameter.device)
            if self._reads_model:
                stack.enter_context(_Untouched(self._models))
            yield

    def require_known(self, loss: Tensor, outputs: Tensors) -> None:
        """No gradient may flow to a tensor that nobody steps."""
        known = {id(tensor) for tensor in (*outputs, *self.parameters.values())}
        nodes, seen = [loss.grad_fn], set()
        while nodes:
            if (node := nodes.pop()) is None or node in seen:
                continue
            seen.add(node)
            nodes += [before for before, _ in node.next_functions]
            leaf = getattr(node, "variable", None)
            if leaf is None or id(leaf) in known:
                continue
            if id(leaf) in self._models:
                raise _reads(self._models[id(leaf)])
            if id(leaf) in self._names or isinstance(leaf, nn.Parameter):
                name = self._names.get(id(leaf), f"of shape {list(leaf.shape)}")
                raise InputError(
                    f"the loss has a gradient for the parameter {name}, which is neither its own "
                    "nor behind the model's output. To train it, make the loss an nn.Module that "
                    "holds it; else use it under torch.no_grad(), or set requires_grad to False"
                )

    def memory(self) -> list[Entry]:
        """What the loss has changed in itself, such as a counter or a running mean."""
        with self.around():
            return self._first.changes()

    def recall(self, memory: list[Entry]) -> None:
        with self.around():
            self._first.apply(memory)

    def state(self) -> WeightsState:
        state = super().state()
        return replace(state, optimiser={"own": state.optimiser, "memory": self.memory()})

    def restore(self, state: WeightsState) -> None:
        if state.values.keys() != self.values.keys():
            had, has = (", ".join(values) or "none" for values in (state.values, self.values))
            raise InputError(f"the run's loss had the parameters {had}, but this one has {has}")
        super().restore(replace(state, optimiser=state.optimiser["own"]))
        self.recall(state.optimiser["memory"])


class _Untouched(TorchFunctionMode):
    """Refuses any use of the user's model's weights, since the groups train copies of them."""

    def __init__(self, names: dict[int, str]) -> None:
        super().__init__()
        self._names = names

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor | float | list):
            for argument in tree_leaves((args, kwargs)):
                if id(argument) in self._names and argument.requires_grad:
                    raise _reads(self._names[id(argument)])
        return result


def _reads(name: str) -> InputError:
    return InputError(
        f"the loss reads the model's parameter {name}, which lives in a group. For an L2 penalty "
        "set optimiser.options.weight_decay; else let the model's forward return the penalty too"
    )


def _refuse_side_outputs(reach: Reach, model: dict[int, str]) -> None:
    for module in reach.parts_of(nn.Module).values():
        code = getattr(type(module).forward, "__code__", None)
        if code and any(id(p) in model for p in module.parameters()):
            written = {i.argval for i in dis.get_instructions(code) if i.opname == "STORE_ATTR"}
            for name in sorted(written & reach.names):
                raise InputError(
                    f"the loss reads {type(module).__name__}.{name}, which the model's forward "
                    "sets in a group; let forward return it instead"
                )
