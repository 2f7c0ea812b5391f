"""Writes Markdown that GitHub and MkDocs render alike."""

import re
from collections.abc import Iterable, Sequence


def prose(text: str) -> str:
    """Escape the characters that Markdown would take for markup, except inside backticks."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"[\\*\[]", r"\\\g<0>", p).replace("<", "&lt;") for p in parts[::2]]
    return "".join(parts)


def paragraphs(text: str) -> str:
    """Convert a docstring. A paragraph that is indented as a whole stays a block of code."""
    blocks = text.strip("\n").split("\n\n")
    return "\n\n".join(b if b.startswith("    ") else prose(b) for b in blocks)


def code(text: str) -> str:
    """Format code for a table cell, where the two renderers escape `|` differently in backticks."""
    if "|" in text:
        return f"<code>{prose(text)}</code>"
    return f"`{text}`" if text else ""


def fenced(text: str, language: str) -> str:
    return f"```{language}\n{text}\n```"


def link(label: str, heading: str) -> str:
    """Link to a heading on the same page."""
    return f"[`{label}`](#{anchor(heading)})"


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table, or empty text if there are no rows."""
    lines = [_row(row) for row in rows]
    return "\n".join([_row(header), "|---" * len(header) + "|", *lines]) if lines else ""


def _row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(" ".join(c.split()).replace("|", "&#124;") for c in cells) + " |"
