"""Users' names in figures. What matplotlib's font lacks is drawn in an installed font that has it,
or else stands as a number, which the page explains."""

import dataclasses
import re
from collections.abc import Iterable

from matplotlib import font_manager

from decoupled.report.series import Series

_FIRST = "DejaVu Sans"  # comes with matplotlib


class Lettering:
    def __init__(self, texts: Iterable[str]) -> None:
        self.families: list[str] = []
        self.numbered: dict[str, str] = {}
        missing = {letter for text in texts for letter in text}
        unprintable = {letter for letter in missing if not letter.isprintable()}
        missing -= unprintable
        for family in [_FIRST, *_installed()]:
            found = missing & _letters(family) if missing else set()
            if found or family == _FIRST:
                self.families.append(family)
            missing -= found
        self._undrawable = re.escape("".join(missing | unprintable))

    def spell(self, text: str) -> str:
        def number(word: re.Match[str]) -> str:
            return self.numbered.setdefault(word[0], f"[{len(self.numbered) + 1}]")

        return re.sub(f"[{self._undrawable}]+", number, text) if self._undrawable else text

    def respell(self, series: Series) -> Series:
        point = {
            self.spell(key): value if type(value) in (int, float) else self.spell(str(value))
            for key, value in series.point.items()
        }
        gauges = {
            name: {self.spell(part): line for part, line in parts.items()}
            for name, parts in series.gauges.items()
        }
        method = self.spell(series.method)
        return dataclasses.replace(series, method=method, point=point, gauges=gauges)


def texts_of(series: Series) -> list[str]:
    return [series.label, *(part for parts in series.gauges.values() for part in parts)]


def _installed() -> list[str]:
    """Last Resort has a box for every letter, and the others here are for mathematics."""
    fonts = font_manager.fontManager.ttflist
    names = {font.name for font in fonts if (font.style, font.weight) == ("normal", 400)}
    return sorted(name for name in names if not re.match("Last ?Resort|STIX|cm|DejaVu", name))


def _letters(family: str) -> set[str]:
    try:
        path = font_manager.findfont(
            font_manager.FontProperties(family=[family]), fallback_to_default=False
        )
        return set(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError, ValueError):  # listed in matplotlib's cache, but gone or broken
        return set()
