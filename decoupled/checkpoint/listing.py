"""study.json: which study a folder belongs to, and which run is in each of its subfolders."""

from pathlib import Path
from typing import Annotated, Any

import msgspec

from decoupled.checkpoint.files import read_json, write_json
from decoupled.config.text import require_shallow
from decoupled.errors import InputError

FORMAT = 1
NAME = "study.json"


class Listed(msgspec.Struct, omit_defaults=True):
    run: Annotated[str, msgspec.Meta(pattern=r"^[^./\x00][^/\x00]*$")]  # its folder
    method: str
    seed: int
    point: dict[str, Any]
    steps: int | None = None  # that the study asks for
    automatic: list[str] | None = None  # the settings that the run was left to choose


class Listing(msgspec.Struct, omit_defaults=True):
    format: int
    runs: list[Listed]
    former: list[Listed] = []  # no longer in the study, but their folders are still theirs
    study: str = ""  # a shipped name, or the file's path from this folder


def read_listing(root: Path) -> Listing | None:
    if not (path := root / NAME).exists():
        return None
    require_shallow(data := read_json(path), str(path))
    if isinstance(data, dict) and isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise InputError(f"{path} has format {data['format']}; upgrade decoupled to read it")
    try:
        return msgspec.convert(data, Listing)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is not a study's list of runs: {error}") from None


def write_listing(root: Path, listing: Listing) -> None:
    write_json(root / NAME, msgspec.to_builtins(listing))
