"""A labyrinth episode as a GIF."""

from pathlib import Path
from typing import Any

import numpy as np

from decoupled.checkpoint.files import writing
from decoupled.errors import missing_extra

# POPGym's cells (free, wall, start, goal), then a visited square and the agent.
_COLOURS = np.array(
    [(250, 250, 250), (50, 55, 65), (150, 200, 240), (0, 158, 115), (215, 230, 245), (213, 94, 0)],
    np.uint8,
)
_PIXELS = 40


def maze_frame(maze: Any) -> np.ndarray:
    cells = np.where((maze.explored == 1) & (maze.maze.grid == 0), 4, maze.maze.grid)
    cells[maze.position] = 5
    return _COLOURS[cells].repeat(_PIXELS, 0).repeat(_PIXELS, 1)


def save_animation(frames: list[np.ndarray], path: Path) -> None:
    try:
        from PIL import Image
    except ImportError:
        raise missing_extra("--animation", "pillow", "report") from None
    first, *rest = map(Image.fromarray, frames)
    with writing(path):
        first.save(path, "GIF", save_all=True, append_images=rest, duration=200, loop=0)
