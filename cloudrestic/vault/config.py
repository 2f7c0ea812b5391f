"""Defines the vault's `repo` item, which holds the repository's location, format and secrets."""

import os
import posixpath
from typing import Annotated, Literal, Self

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode
from cloudrestic.vault import limits
from cloudrestic.vault.blocks import FORMATS, BlockCodec
from cloudrestic_backends import Store
from cloudrestic_backends.registry import split_url

_OURS = "cloudrestic"
_Shard = Annotated[int, msgspec.Meta(ge=1, le=16)]


class RepositoryFormat(msgspec.Struct, rename="camel", kw_only=True):
    """The object format, the secrets and the size limits of a vault's repository."""

    version: Literal[1]
    object_format: str
    secret: bytes = b""
    max_inline_content_length: Annotated[int, msgspec.Meta(ge=0, le=limits.BLOCK)] = 0
    max_block_size: Annotated[int, msgspec.Meta(ge=100, le=limits.BLOCK)]
    master_key: bytes = b""

    @classmethod
    def new(cls, object_format: str) -> Self:
        """Return a format with new random secrets and Kopia's default sizes."""
        return cls(
            version=1,
            object_format=object_format,
            secret=os.urandom(32),
            max_inline_content_length=32 << 10,
            max_block_size=20 << 20,
            master_key=os.urandom(32),
        )

    def codec(self) -> BlockCodec:
        return BlockCodec(self.object_format, self.secret, self.master_key)

    def __repr__(self) -> str:
        return f"<{self.object_format}>"


class _StoredLocation(msgspec.Struct, rename="camel", omit_defaults=True):
    """The JSON fields of a store's location. Each type of store uses some of them."""

    path: str = ""
    dir_shards: Annotated[list[_Shard], msgspec.Meta(max_length=8)] | None = None
    bucket: str = ""
    prefix: str = ""
    url: str = ""


class StoreConfig(msgspec.Struct):
    """The recorded location of a repository.

    Its `type` is Kopia's `filesystem` or `gcs`, or `cloudrestic` for all other stores.
    """

    type: str
    config: _StoredLocation

    @classmethod
    def to(cls, store: Store, shards: tuple[int, ...] | None, name_prefix: str = "") -> Self:
        if store.directory and shards is not None:
            return cls(
                "filesystem", _StoredLocation(os.path.normpath(store.directory), list(shards))
            )
        if store.place and split_url(store.url)[0] == "gs" and shards is None:
            return cls(
                "gcs",
                _StoredLocation(bucket=store.place.bucket, prefix=store.place.prefix + name_prefix),
            )
        return cls(_OURS, _StoredLocation(url=store.url))

    @property
    def url(self) -> str | None:
        """The store's URL, or None if that kind of store could run a program.

        Data from a vault must never cause a program to run.
        """
        place = self.config
        if self.type == "filesystem":
            return f"local:{place.path}"
        if self.type == "gcs":
            return f"gs://{place.bucket}/{posixpath.dirname(place.prefix)}"
        runs_no_program = self.type == _OURS and split_url(place.url)[0] in (
            "s3",
            "gs",
            "sftp",
            "local",
        )
        return place.url if runs_no_program else None

    @property
    def name_prefix(self) -> str:
        """The part of the prefix after its last slash. Kopia's GCS prefix need not end in one."""
        return posixpath.basename(self.config.prefix)


class VaultConfig(msgspec.Struct):
    """The content of the vault's `repo` item."""

    connection: StoreConfig | None
    """The repository's location, or None if it shares the vault's store."""
    format: RepositoryFormat


_decoder = msgspec.json.Decoder(VaultConfig)


def decode_config(document: bytes) -> VaultConfig:
    config = decode(_decoder, document)
    if (kind := FORMATS.get(config.format.object_format)) is None:
        raise DamageError(
            f"its object format {config.format.object_format[:60]!r} is not supported"
        )
    if kind.has_master_key and len(config.format.master_key) != 32:
        raise DamageError("its master key has the wrong length")
    return config
