"""The names and descriptions of the migrations."""

from typing import Literal

Migration = Literal["s3_layout", "upgrade_repo_v2", "legacy_index"]
"""The migrations that `Repository.migrate` applies."""

DESCRIPTIONS: dict[Migration, str] = {
    "s3_layout": "move the files from the s3legacy layout to the default one",
    "upgrade_repo_v2": "upgrade to repository version 2, which compresses",
    "legacy_index": "rewrite the index files that have the form of restic 0.1",
}
