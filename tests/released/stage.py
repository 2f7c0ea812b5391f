"""Give every machine the host name, paths and date that a stored checkpoint expects.

A checkpoint is found by its host and absolute paths, and it expires after seven days. Only the
standard library is patched here.
"""

import os
import socket
import time

HOST = "laptop"
HERE = "/proc/self/cwd"
"""A name for the working directory that is the same wherever that is."""


def set_stage(patch, now_ns):
    """`patch` works like `setattr`. The caller must also set $PWD to `HERE`."""
    real_time, real_path = time.time_ns, os.path.realpath
    shift = now_ns - real_time()

    def realpath(path, **options):
        return path if os.fsdecode(path).startswith(HERE) else real_path(path, **options)

    patch(time, "time_ns", lambda: real_time() + shift)
    patch(socket, "gethostname", lambda: HOST)
    patch(os.path, "realpath", realpath)
