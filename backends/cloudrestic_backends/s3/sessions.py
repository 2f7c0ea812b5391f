"""Creates botocore sessions that load the S3 API model and parse timestamps faster.

botocore has no setting for either, so this module replaces two of a session's components, whose
names and methods it does not document. pyproject.toml bounds botocore's version for that reason.
"""

import gzip
import json
import os
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime as parsedate
from typing import TYPE_CHECKING, Any

import botocore.session
from botocore.credentials import CredentialProvider, CredentialResolver, Credentials
from botocore.exceptions import NoCredentialsError
from botocore.loaders import JSONFileLoader, Loader
from botocore.utils import parse_timestamp

if TYPE_CHECKING:
    import boto3


class _PlainDicts(JSONFileLoader):
    """A model loader that builds plain dicts. botocore's OrderedDicts take three times as long."""

    def load_file(self, file_path: str) -> Any:
        for path, opener in ((f"{file_path}.json", open), (f"{file_path}.json.gz", gzip.open)):
            if os.path.isfile(path):
                with opener(path, "rb") as file:
                    return json.load(file)
        return super().load_file(file_path)


class _AnyService(list[str]):
    """A list of services that claims to contain every name."""

    def __contains__(self, name: object) -> bool:
        return True


class _Loader(Loader):
    """A botocore loader that does not scan its data folder for services."""

    def list_available_services(self, type_name: str) -> list[str]:
        """Skip the scan: botocore would search 400 folders, twice, only to find S3 in them."""
        return _AnyService()


def new_session() -> botocore.session.Session:
    session = botocore.session.Session()
    session.register_component("data_loader", _Loader(file_loader=_PlainDicts()))
    parsers = session.get_component("response_parser_factory")
    parsers.set_parser_defaults(timestamp_parser=parse_time)
    return session


def use_credentials(session: botocore.session.Session, credentials: Credentials) -> None:
    """Make a session use this object, which may renew itself, and never look for others."""
    resolver = CredentialResolver([_FixedProvider(credentials)])
    session.register_component("credential_provider", resolver)


def borrow_from(own: "boto3.Session", session: botocore.session.Session) -> None:
    """Give `session` the credentials, profile and region of the caller's, which stays unchanged."""
    if (credentials := own.get_credentials()) is None:
        raise NoCredentialsError
    use_credentials(session, credentials)
    if own.profile_name in own.available_profiles:
        session.set_config_variable("profile", own.profile_name)
    if own.region_name:
        session.set_config_variable("region", own.region_name)


class _FixedProvider(CredentialProvider):
    """A credential provider that returns the credentials that it was created with."""

    def __init__(self, credentials: Credentials) -> None:
        super().__init__()
        self._credentials = credentials

    def load(self) -> Any:
        return self._credentials


def parse_time(value: Any) -> datetime | None:
    """Parse a timestamp, or return None if it is not one.

    With botocore's parser, this takes most of the time of a listing.
    """
    with suppress(ValueError, AttributeError):
        moment = datetime.fromisoformat(value) if value.endswith("Z") else parsedate(value)
        if moment.tzinfo:
            return moment
    with suppress(ValueError, RuntimeError, OverflowError):
        return parse_timestamp(value)
    return None
