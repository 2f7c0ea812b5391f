"""Parses the two forms of an Azure location into account, container and path."""

import re
from typing import NamedTuple

from cloudrestic_backends.errors import LocationError

_CONTAINER = r"(?P<container>\$?[a-z0-9][a-z0-9-]{1,62})"
_RESTIC_STYLE = re.compile(rf"{_CONTAINER}:/?(?P<path>.*)", re.DOTALL)
_URL = re.compile(rf"//{_CONTAINER}(?:@(?P<account>[a-z0-9]+))?(?:/(?P<path>.*))?", re.DOTALL)


class AzureAddress(NamedTuple):
    """The parts of an Azure location."""

    container: str
    path: str
    account: str | None = None


def parse_address(address: str) -> AzureAddress:
    """Parse the part of a location that follows `azure:`."""
    if re.search("[?&]sig=", address):
        raise LocationError(
            "an Azure location cannot hold a SAS", "put the part after the ? in AZURE_ACCOUNT_SAS"
        )
    match = _URL.fullmatch(address) or _RESTIC_STYLE.fullmatch(address)
    if match is None:
        raise LocationError(
            "the Azure location is not valid",
            "write azure:container:/prefix or azure://container@account/prefix; the name of a"
            " container has lowercase letters, digits and dashes",
        )
    return AzureAddress(**match.groupdict() | {"path": match["path"] or ""})
