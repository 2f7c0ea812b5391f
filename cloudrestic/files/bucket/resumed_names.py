"""Keeps an object from being lost or saved twice because its name has changed between two runs.

An object has one name while there is a folder of the same name, and another otherwise. One of them
may lie in the part that an earlier run has finished, and the other in the rest.
"""

import errno
from bisect import insort
from collections.abc import Callable, Iterator

from cloudrestic.files.bucket.nodes import SHORTEST_STEM, named, names_for, part_of
from cloudrestic.files.source import Entry


def across_runs(
    entries: Iterator[Entry],
    start: bytes,
    is_saved: Callable[[bytes], bool],
    report: Callable[[Entry, OSError], None],
) -> Iterator[Entry]:
    """Pass on a folder's entries. Each object that is not saved yet gets a name from `start` on.

    `is_saved` tells whether the finished part has a file of that name.
    """
    moved = list[Entry]()

    def may_cross(name: bytes) -> bool:
        has_stem = len(name) > SHORTEST_STEM and start.startswith(name[:SHORTEST_STEM])
        return has_stem or start.startswith(name) or b"%key-" in name

    def stays(file: Entry) -> bool:
        _, plain, twin = names_for(part := part_of(file.node))
        early, late = sorted((plain, twin))
        if not early < start <= late:
            return True
        if is_saved(early):
            return False
        if file.node.name == late:
            return True
        if late == twin:
            file.node = named(file.node, part, has_twin=True)
            insort(moved, file, key=lambda entry: entry.node.name)
        else:  # The folder has the only name that is left.
            report(file, OSError(errno.EBUSY, "a folder of its name appeared between two runs"))
        return False

    for given in entries:
        run = given.objects
        for entry in (
            run.entries() if run and (moved or any(map(may_cross, run.names))) else [given]
        ):
            is_file = entry.node.type == "file" and not entry.objects
            if not (is_file and may_cross(entry.node.name)) or stays(entry):
                while moved and moved[0].node.name < entry.node.name:
                    yield moved.pop(0)
                yield entry
    yield from moved
