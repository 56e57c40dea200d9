"""Branches on random numbers, such as LayerDrop's `if torch.rand([]) < p: continue`.

A coin is a tensor of a few numbers that come from a random draw. To see both sides of a branch
on a coin, the model is run or traced with the outcome forced.
"""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from decoupled.splitting.tracing.source import is_users

_MOST_TOSSES = 500  # a loop that waits for the other outcome would never end
_TORCH_DRAWS = {"rand", "randn", "randint", "rand_like", "uniform", "normal", "bernoulli"}
# Python's and NumPy's uniform draws, each with the number of bounds that it may be given.
_UNIFORM_DRAWS: dict[Any, int] = {random.random: 0, random.uniform: 2, np.random.uniform: 2}
_UNIFORM_DRAWS |= dict.fromkeys([np.random.random, np.random.rand, np.random.random_sample], 0)
_NAMESPACES = ("random", "numpy.random")


class CoinMode(TorchFunctionMode):
    """Follows coins through a forward pass. A subclass says what happens when one is read."""

    def __init__(self) -> None:
        super().__init__()
        self._coins = WeakIdKeyDictionary()

    def read(self, function: Callable[[Tensor], Any], coin: Tensor) -> Any:
        """Answer `bool(coin)` or `coin.item()`."""
        raise NotImplementedError

    def draw(self, function: Callable[..., float], *bounds: float) -> Any:
        """Answer a call for one uniform number from Python or NumPy."""
        raise NotImplementedError

    @contextmanager
    def following(self, model: nn.Module) -> Iterator[None]:
        homes = {kind.__module__ for part in model.modules() for kind in type(part).__mro__}
        known = {id(function) for function in _UNIFORM_DRAWS}
        with ExitStack() as stack:
            for home in filter(None, map(sys.modules.get, {*_NAMESPACES, *homes})):
                for name, value in list(vars(home).items()):
                    if id(value) in known:
                        stack.enter_context(patch.object(home, name, partial(self._drawn, value)))
            stack.enter_context(self)
            yield

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.__bool__, Tensor.item) and args[0] in self._coins:
            return self.read(func, args[0])
        result = func(*args, **kwargs or {})
        tensors = [x for x in args if isinstance(x, Tensor)]
        name = getattr(func, "__name__", "").partition(".")[0].removesuffix("_")
        if name in _TORCH_DRAWS or any(x in self._coins for x in tensors):
            for y in result if isinstance(result, tuple | list) else (result,):
                if isinstance(y, Tensor) and all(x.ndim < 2 for x in (y, *tensors)):
                    self._coins[y] = None
        return result

    def _drawn(self, function: Callable[..., float], *args: Any, **kwargs: Any) -> Any:
        is_one_number = not kwargs and len(args) in (0, _UNIFORM_DRAWS[function])
        if is_one_number and is_users(sys._getframe(1)):
            return self.draw(function, *args)
        return function(*args, **kwargs)


class Forcing(CoinMode):
    """Gives the k-th branch on a coin the outcome `outcome(k)`. Random numbers stay tensors, even
    Python's and NumPy's, so that a trace records how they are drawn and compared."""

    def __init__(
        self, outcome: Callable[[int], bool], mark: Callable[[Tensor], object] = id
    ) -> None:
        """`mark` is called with the coin before each branch."""
        super().__init__()
        self._outcome, self._mark, self._tosses, self._paused = outcome, mark, 0, False

    def read(self, function: Callable[[Tensor], Any], coin: Tensor) -> Any:
        if self._paused:
            return function(coin)
        if function is Tensor.item:
            self._coins[number := coin.reshape(())] = None
            return number
        if self._coins[coin] is None:  # a second look at a coin must show the same side
            if self._tosses == _MOST_TOSSES:
                raise RuntimeError("it loops for as long as a random number says")
            self._mark(coin)
            self._coins[coin], self._tosses = self._outcome(self._tosses), self._tosses + 1
        return self._coins[coin]

    def draw(self, function: Callable[..., float], *bounds: float) -> Any:
        if self._paused:
            return function(*bounds)
        return bounds[0] + (bounds[1] - bounds[0]) * torch.rand(()) if bounds else torch.rand(())

    def unforced(self, name: str, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a module that runs as plain Python, and so tosses its own coins."""
        before, self._paused = self._paused, True
        try:
            return call(*args, **kwargs)
        finally:
            self._paused = before
