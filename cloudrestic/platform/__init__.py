"""Chooses between the Linux system calls and their portable POSIX counterparts.

Other packages use only `system`. It is `linux.py` on Linux, and `portable.py` elsewhere or when
CLOUDRESTIC_PLATFORM=portable is set. The C code makes its own choice when it is compiled, in
`native/platform.h`.
"""

import os
import sys
import warnings

from cloudrestic.platform.interface import System

__all__ = ["system"]


def _choose() -> System:
    wanted = os.environ.get("CLOUDRESTIC_PLATFORM", "")
    if wanted not in ("", "portable"):
        message = f"ignoring CLOUDRESTIC_PLATFORM={wanted!r}: its only value is 'portable'"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    if sys.platform == "linux" and wanted != "portable":
        from cloudrestic.platform import linux

        return linux
    from cloudrestic.platform import portable

    return portable


system = _choose()
