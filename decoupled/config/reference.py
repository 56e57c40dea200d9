"""The settings reference, as Markdown."""

import json
from itertools import groupby

from decoupled.config.keys import KEYS


def settings_reference() -> str:
    lines = [
        "# Settings",
        "",
        "Made by `decoupled configs --settings`. Give a setting in a TOML file, or as",
        "`--set KEY=VALUE`. Relative paths start from the working folder.",
    ]
    for section, keys in groupby(KEYS.values(), lambda key: key.name.rpartition(".")[0]):
        lines += ["", f"## {section or 'Top level'}", ""]
        lines += ["| Key | Default | Takes | Meaning |", "|---|---|---|---|"]
        for key in keys:
            default, meaning = json.dumps(key.default), key.rules["meaning"]
            lines.append(f"| `{key.name}` | `{default}` | {key.takes()} | {meaning} |")
    return "\n".join(lines) + "\n"
