"""Sets size limits on what is read from a vault and its repository.

docs/guides/vault.md lists them for users.
"""

from cloudrestic.format.limits import MIB

ITEM = 1 * MIB
BLOCK = 128 * MIB
LISTING = 256 * MIB
"""The size of the JSON of a directory or a list."""
NESTING = 16
"""The depth of lists and sections within one object."""
PIECES = 2_000_000
"""The number of pieces in one object."""
