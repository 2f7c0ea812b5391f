"""Loads and saves the settings that a repository stores for all its clients."""

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format import limits
from cloudrestic.format.codec import Codec
from cloudrestic.format.stored_settings import StoredSettings, decode_settings, encode_settings
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import SETTINGS_KEY


def load_settings(storage: Storage, codec: Codec) -> StoredSettings:
    """Return the stored settings, or the defaults if there are none."""
    try:
        document = _load(storage, codec)
        return decode_settings(document, _place(storage)) if document else StoredSettings()
    except DamageError as error:
        raise DamageError(
            f"the file {storage.store.url}/{SETTINGS_KEY} is damaged: {error}",
            "store the settings again with `cloudrestic settings --consistency-window DURATION`",
        ) from None


def save_settings(storage: Storage, codec: Codec, settings: StoredSettings) -> None:
    if not storage.store.takes_any_key:
        raise InputError(
            f"{storage.store.url} cannot store settings, because it uses restic's REST protocol",
            "on every client, set `consistency_window` or $CLOUDRESTIC_CONSISTENCY_WINDOW",
        )
    try:
        document = encode_settings(settings, _place(storage), _load(storage, codec) or b"{}")
    except DamageError:
        document = encode_settings(settings, _place(storage))
    storage.save_named(SETTINGS_KEY, codec.seal_file(document))


def _place(storage: Storage) -> str:
    """Return the name of the bucket and prefix, or an empty text for other kinds of store."""
    lifecycle = storage.store.lifecycle
    return (
        f"{lifecycle.provider}:{lifecycle.place.bucket}/{lifecycle.place.prefix}"
        if lifecycle and lifecycle.place
        else ""
    )


def _load(storage: Storage, codec: Codec) -> bytes | None:
    sealed = storage.load_named(SETTINGS_KEY) if storage.store.takes_any_key else None
    return None if sealed is None else codec.open_file(sealed, limits.SMALL_FILE)
