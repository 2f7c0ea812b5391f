"""Connects to the store at a URL that a caller has given."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import Site, find_site
from cloudrestic.runtime.arguments import expect

Url = str | os.PathLike[str]
"""The URL of a store, or the path of a local folder."""


def url_of(location: Url) -> str:
    return location if isinstance(location, str) else f"local:{os.fsdecode(location)}"


@contextmanager
def connect(
    url: Url,
    options: Mapping[str, str] | None,
    settings: Settings | None,
    credentials: object = None,
) -> Iterator[Site]:
    """Open the store. It is closed if the block fails, and otherwise stays open."""
    expect("the store options", options or None, Mapping | None)
    texts = {name: str(value) for name, value in (options or {}).items()}
    site = find_site(url_of(url), texts, settings or Settings(), credentials)
    try:
        yield site
    except BaseException:
        site.store.close()
        raise
