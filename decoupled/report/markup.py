"""Pieces of HTML. Every string is escaped, unless it is `Html` already."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape


class Html(str):
    pass


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *parts: str, **attributes: str) -> Html:
    """`class_` stands for `class`."""
    written = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name == "img" else f"{joined(parts)}</{name}>"))


def table(titles: Sequence[str], rows: Iterable[Sequence[str]], legend: str = "") -> Html:
    head = tag("tr", *(tag("th", title) for title in titles))
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    whole = tag("div", tag("table", head, *body), class_="scroll")
    return joined([whole, tag("p", tag("small", legend)) if legend else ""])


def facts(named: Mapping[str, str]) -> Html:
    return tag("dl", *(joined([tag("dt", key), tag("dd", text)]) for key, text in named.items()))


def folded(title: str, *parts: str) -> Html:
    return tag("details", tag("summary", title), *parts)
