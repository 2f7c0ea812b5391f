"""Sets size limits on what is read from a repository, which is untrusted input.

Writers keep to the same limits. docs/reference/limits.md lists them for users.
"""

from cloudrestic.format.times import DAY

KIB = 1 << 10
MIB = 1 << 20

SMALL_FILE = 1 * MIB
"""The size of a config, key or lock file."""
SNAPSHOT = 256 * MIB
"""A snapshot names every path given to `--files-from`, which can be millions."""
CHECKPOINT = 256 * MIB
"""A checkpoint lists the blobs of a partly read file, which takes about 60 MiB per TiB."""
BUNDLE = 4 * MIB
BUNDLED_FILE = 64 * KIB - 1
"""A larger snapshot or index file is not copied into a bundle."""
BUNDLES = 32
"""The bundles of snapshots, and those of index files, that are in use at one time."""
INDEX = 512 * MIB
PACK = 4096 * MIB
PACK_HEADER = 16 * MIB
DATA_BLOB = 128 * MIB
TREE_BLOB = 1024 * MIB
TREE_DEPTH = 4096
GAPS = 1000
"""The entries in each of a snapshot's two lists of missing paths."""
WINDOW_SECONDS = 300
"""The consistency window. Renewing a lock takes two windows, and must end before it expires."""
RETENTION_SECONDS = 100 * 365 * DAY

SCRYPT_MEMORY = 1024 * MIB
SCRYPT_WORK = 1 << 26
"""The product N * r * p. For a new key it is about 1 << 20."""
