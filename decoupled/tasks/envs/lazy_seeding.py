"""Seeding a space only once it is sampled. Few environments sample their spaces, and seeding them
all would cost more than the rest of a reset."""

from typing import Any

from gymnasium import spaces

_LEAVES = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)


class LazySeeding:
    """A space with no generator calls its own `seed` before it draws. This stands in for that
    method, on the space and on each of its parts."""

    def __init__(self, space: spaces.Space[Any], parts: list[spaces.Space[Any]]) -> None:
        self._space, self._parts, self._seed = space, parts, 0

    @classmethod
    def of(cls, source: Any) -> Any:
        """Anything but Gymnasium's plain spaces is returned as it is."""
        return cls(source, parts) if (parts := _parts(source)) else source

    def seed(self, seed: int) -> None:
        self._seed = seed
        for part in self._parts:
            vars(part).update(_np_random=None, seed=_Waker(self, part))

    def wake(self) -> None:
        for part in self._parts:
            vars(part).pop("seed", None)
        self._space.seed(self._seed)


class _Waker:
    def __init__(self, seeding: LazySeeding, part: spaces.Space[Any]) -> None:
        self._seeding, self._part = seeding, part

    def __call__(self, seed: Any = None) -> Any:
        self._seeding.wake()
        return None if seed is None else self._part.seed(seed)


def _parts(space: Any) -> list[spaces.Space[Any]]:
    """The space and all within it; none, if one of them is of another kind."""
    if type(space) in _LEAVES:
        return [space]
    if type(space) not in (spaces.Tuple, spaces.Dict):
        return []
    inner = [_parts(part) for part in (space.values() if type(space) is spaces.Dict else space)]
    return [space, *(part for parts in inner for part in parts)] if all(inner) else []
