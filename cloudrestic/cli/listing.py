"""Formats a node as a line of `ls -l`."""

from cloudrestic import Node
from cloudrestic.cli import units
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import byte_size


def mode_string(mode: int) -> str:
    """Format a mode as Go prints a FileMode, such as `drwxr-xr-x`."""
    kinds = "".join(letter for i, letter in enumerate("dalTLDpSugct?") if mode >> (31 - i) & 1)
    rights = "".join(c if mode >> (8 - i) & 1 else "-" for i, c in enumerate("rwxrwxrwx"))
    return (kinds or "-") + rights


def long_line(path: bytes, node: Node, human_readable: bool) -> str:
    size = byte_size(node.size) if human_readable else node.size
    target = f" -> {shown(node.link_target)}" if node.type == "symlink" else ""
    return (
        f"{mode_string(node.mode)} {node.uid:5} {node.gid:5} {size:>6}"
        f" {units.local_time(node.mtime_ns)} {shown(path)}{target}"
    )
