"""Bounds on what is read from a repository, which is untrusted input. Writers keep to them too.

docs/architecture.md lists them for users.
"""

KIB = 1 << 10
MIB = 1 << 20

SMALL_FILE = 1 * MIB
"""A config, key or lock."""
SNAPSHOT = 256 * MIB
"""A snapshot names every path given to `--files-from`, which can be millions."""
CHECKPOINT = 256 * MIB
"""It lists the blobs of a file that is read in part, at some 60 MiB a TiB."""
INDEX = 512 * MIB
PACK = 4096 * MIB
PACK_HEADER = 16 * MIB
DATA_BLOB = 128 * MIB
TREE_BLOB = 1024 * MIB
TREE_DEPTH = 4096
GAPS = 1000
"""Entries in each of a snapshot's two lists of what it lacks."""
WINDOW_SECONDS = 300
"""The consistency window. Renewing a lock takes two, and must end while the old lock is trusted."""
RETENTION_SECONDS = 100 * 365 * 86400

SCRYPT_MEMORY = 1024 * MIB
SCRYPT_WORK = 1 << 26
"""N * r * p. A new key costs about 1 << 20."""
