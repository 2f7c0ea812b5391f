"""Gives the phrases of restic that wrappers and scripts search for, when we run under its name.

They are printed before our own message, and never instead of it. A message is recognised by its
start, so a file name inside another message cannot select a phrase. Each row has a test, which
fails if the message is reworded.
"""

import os
import re
import sys

_BY_EXIT_CODE = {
    10: (
        "Fatal: unable to open config file: repository does not exist",
        "Is there a repository at the following location?",
    ),
    12: ("Fatal: wrong password or no key found",),
}
_BY_MESSAGE = {
    r"there is a repository at (?P<place>.*) already$": (
        "Fatal: create repository at {place} failed: config file already exists",
    ),
    r"the repository is locked .*; waiting up to (?P<seconds>\d+) s$": (
        "repo already locked, waiting up to {seconds}s for the lock",
    ),
    r"the repository is locked (?P<how>exclusively |).*?by process (?P<pid>\S+) of (?P<holder>.*)"
    r" \(lock (?P<id>\w+), renewed (?P<age>\w+) ago, at (?P<time>[^()]*)\)$": (
        "unable to create lock in backend: repository is already locked {how}by PID {pid}"
        " of {holder}",
        "lock was created at {time} ({age} ago)",
        "storage ID {id}",
        "the `unlock` command can be used to remove stale locks",
    ),
    r"no \w+ has an ID that starts with .(?P<prefix>.*).$": (
        'no matching ID found for prefix "{prefix}"',
    ),
}


def poses_as_restic() -> bool:
    """Return whether the program was started under restic's name, as through a symlink."""
    return os.path.basename(sys.argv[0]).startswith("restic")


def phrases_for(message: str, exit_code: int = 0) -> list[str]:
    """Return the lines to print before a message. There are none under our own name."""
    if not poses_as_restic():
        return []
    for pattern, lines in _BY_MESSAGE.items():
        if match := re.match(pattern, message):
            return [line.format_map(match.groupdict()) for line in lines]
    return list(_BY_EXIT_CODE.get(exit_code, ()))
