"""The paper's two 6x6 labyrinths. They are POPGym's, with the paper's rewards as options."""

import warnings
from typing import Any

import numpy as np
from popgym.envs.labyrinth_escape import LabyrinthEscape
from popgym.envs.labyrinth_explore import LabyrinthExplore

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


def _set_up(maze: Any, base: Any, episode_length: int, step_penalty: str) -> None:
    with warnings.catch_warnings():  # POPGym's notice that mazes need no memory; the docs say so
        warnings.simplefilter("ignore", DeprecationWarning)
        base.__init__(maze, (6, 6), episode_length)
    if step_penalty == "paper":
        maze.neg_reward_scale = -0.01


class _QuickView:
    position: tuple[int, int]

    def local_view(self, grid: np.ndarray) -> np.ndarray:
        """POPGym pads every view, which is most of a step's time. Only a border one needs it."""
        y, x = self.position
        if 0 < y < len(grid) - 1 and 0 < x < grid.shape[1] - 1:
            return grid[y - 1 : y + 2, x - 1 : x + 2]
        view, seen = np.ones((3, 3), grid.dtype), grid[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
        view[: len(seen), : seen.shape[1]] = seen
        return view


class Escape(_QuickView, LabyrinthEscape):  # type: ignore[misc]
    def __init__(self, episode_length: int = 80, step_penalty: str = "popgym") -> None:
        _set_up(self, LabyrinthEscape, episode_length, step_penalty)


class Explore(_QuickView, LabyrinthExplore):  # type: ignore[misc]
    def __init__(
        self, episode_length: int = 40, step_penalty: str = "popgym", explore_reward: str = "code"
    ) -> None:
        _set_up(self, LabyrinthExplore, episode_length, step_penalty)
        self._as_in_code = explore_reward == "code"

    def step(self, action: int) -> Step:
        observation, reward, terminated, truncated, info = super().step(action)
        if self.np_random.random() < (0.75 if self._as_in_code else 0.25):
            reward = self.neg_reward_scale
        return observation, reward + (terminated and self._as_in_code), terminated, truncated, info
