"""Quantities and commands, as the terminal and the page spell them."""

import os
import shlex
from pathlib import Path


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s" if minutes else f"{rest} s"
    return f"{minutes // 60} h {minutes % 60} min"


def rate(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def size(count: float) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"


def command_on(name: str, folder: Path) -> str:
    """To be pasted into a shell. After launch/run, `decoupled` need not be on the user's path."""
    program = os.environ.get("DECOUPLED_COMMAND", "decoupled")
    return shlex.join([program, name, f"./{folder}" if str(folder)[0] == "-" else str(folder)])
