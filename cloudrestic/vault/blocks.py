"""Names and encrypts the blocks of a vault's repository, in each of the five object formats."""

import hmac
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from cloudrestic.errors import DamageError
from cloudrestic.vault.ids import Block


class ObjectFormat(NamedTuple):
    """How an object format derives a block's name and key from the HMAC of its content."""

    hash: str
    digest_size: int
    has_object_keys: bool = False
    """Whether the rest of the HMAC, after the name, is the block's own key."""
    has_master_key: bool = False


FORMATS = {
    "ENCRYPTED_HMAC_SHA512_AES256": ObjectFormat("sha512", 32, has_object_keys=True),
    "ENCRYPTED_HMAC_SHA512_384_AES256": ObjectFormat("sha384", 16, has_object_keys=True),
    "ENCRYPTED_HMAC_SHA256_AES256_SIV": ObjectFormat("sha256", 16, has_master_key=True),
    "UNENCRYPTED_HMAC_SHA256": ObjectFormat("sha256", 32),
    "UNENCRYPTED_HMAC_SHA256_128": ObjectFormat("sha256", 16),
}
DEFAULT_FORMAT = "ENCRYPTED_HMAC_SHA512_AES256"

_CONSTANT_IV = b"kopiakopiakopiak"
"""A constant IV is safe here, because each key derives from the only plaintext that it encrypts."""


class BlockCodec:
    """Names, encrypts and verifies the blocks of one repository."""

    def __init__(self, name: str, secret: bytes, master_key: bytes) -> None:
        self.format = FORMATS[name]
        self._secret = secret
        self._master_key = master_key

    def identify(self, plaintext: bytes) -> Block:
        mac, size = hmac.digest(self._secret, plaintext, self.format.hash), self.format.digest_size
        return Block(mac[:size].hex(), mac[size:] if self.format.has_object_keys else b"")

    def seal(self, block: Block, plaintext: bytes) -> bytes:
        """Encrypt a block. The same operation also decrypts it."""
        if self.format.has_object_keys:
            key, iv = block.key, _CONSTANT_IV
        elif self.format.has_master_key:
            key, iv = self._master_key, bytes.fromhex(block.name[-32:])
        else:
            return plaintext
        if len(key) != 32:
            raise DamageError("its ID lacks its key")
        return Cipher(algorithms.AES(key), modes.CTR(iv)).encryptor().update(plaintext)

    def open(self, block: Block, stored: bytes) -> bytes:
        plaintext = self.seal(block, stored)
        if not block.name.endswith(self.identify(plaintext).name):
            raise DamageError("its content does not match its ID")
        return plaintext
