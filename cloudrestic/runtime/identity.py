"""Looks up this process's host and user, and the names and numbers of users and groups.

A number that has no name gives empty text, and is not an error.
"""

import grp
import os
import pwd
import socket
from functools import lru_cache

from cloudrestic.platform import system
from cloudrestic.runtime.text import valid_text


def hostname() -> str:
    return valid_text(socket.gethostname())


def username() -> str:
    return valid_text(user_name(os.getuid()))


@lru_cache(maxsize=4096)
def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return ""


@lru_cache(maxsize=4096)
def group_name(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return ""


@lru_cache(maxsize=4096)
def user_id(name: str) -> int | None:
    try:
        return pwd.getpwnam(name).pw_uid
    except (KeyError, ValueError):
        return None


@lru_cache(maxsize=4096)
def group_id(name: str) -> int | None:
    try:
        return grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        return None


def pid_scope() -> str:
    """Return text that two processes share only if they see the same PIDs. Empty if unknown."""
    return system.pid_scope()


def process_exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except (PermissionError, OverflowError):
        pass
    return True
