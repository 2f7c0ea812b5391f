"""Reads options and store options from environment variables."""

import os
import shlex
from collections.abc import Mapping
from typing import TypeVar

from cloudrestic.config.values import NOTATIONS, parse_option, parse_pairs
from cloudrestic.errors import InputError
from cloudrestic.runtime.options import DeclaredOptions, OptionSpec, declared

D = TypeVar("D", bound=DeclaredOptions)

_STORE_VARIABLES = {
    "REST_USERNAME": "rest.username",
    "REST_PASSWORD": "rest.password",
    **{
        f"AWS_ASSUME_ROLE_{name.upper().replace('-', '_')}": f"s3.assume-role-{name}"
        for name in ("arn", "session-name", "external-id", "policy", "region", "sts-endpoint")
    },
}
"""The store option that each variable sets. The variables start with `RESTIC_`."""
_SOURCE_VARIABLES = _STORE_VARIABLES | {
    "AWS_ACCESS_KEY_ID": "s3.access-key-id",
    "AWS_SECRET_ACCESS_KEY": "s3.secret-access-key",
    "AWS_SESSION_TOKEN": "s3.session-token",
    "AZURE_ACCOUNT_NAME": "azure.account-name",
    "AZURE_ACCOUNT_KEY": "azure.account-key",
    "AZURE_ACCOUNT_SAS": "azure.account-sas",
}
"""The same for the source of a copy or a mirror. These start with `RESTIC_FROM_`."""


def value_in_environment(option: OptionSpec) -> object:
    """Return the value of an option's variable, or None if that is not set or is empty."""
    if not (text := os.environ.get(option.env) if option.env else None):
        return None
    if NOTATIONS[option.kind.syntax].repeats:  # A list of files has commas; a host may contain one.
        return tuple(filter(None, text.split(","))) if option.metavar == "FILE" else (text,)
    try:
        return parse_option(option, text)
    except ValueError as error:
        raise InputError(f"${option.env} is not valid: {error}", "correct the variable") from None


def options_in_environment(kind: type[D]) -> D:
    """Build options from their environment variables and their defaults."""
    values = {option.name: value_in_environment(option) for option in declared(kind)}
    return kind(**{name: value for name, value in values.items() if value is not None})


def store_options_in_environment(*, for_source: bool = False) -> dict[str, str]:
    """Return the store options that restic's variables set, such as `$RESTIC_REST_USERNAME`."""
    if for_source:
        return _set_options("RESTIC_FROM_", _SOURCE_VARIABLES)
    return _set_options("RESTIC_", _STORE_VARIABLES)


def store_options_in(variable: str) -> dict[str, str]:
    """Return the store options that one variable lists as `KEY=VALUE KEY=VALUE`."""
    try:
        return parse_pairs(shlex.split(os.environ.get(variable, "")))
    except ValueError:
        raise InputError(f"${variable} has an unclosed quote", "write KEY=VALUE ...") from None


def _set_options(prefix: str, variables: Mapping[str, str]) -> dict[str, str]:
    values = {option: os.environ.get(prefix + name) for name, option in variables.items()}
    return {option: value for option, value in values.items() if value}
