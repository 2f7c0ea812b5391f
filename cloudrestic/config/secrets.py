"""Reads a password from AWS Secrets Manager or the SSM Parameter Store."""

import json
import os
import re
from contextlib import closing
from typing import Any

from botocore import exceptions as boto
from botocore.config import Config

from cloudrestic.config import list_files
from cloudrestic.errors import InputError, StorageError
from cloudrestic.runtime.text import as_bytes
from cloudrestic.runtime.text_files import decode
from cloudrestic_backends.s3.failures import (
    SDK_ERRORS,
    code_of,
    is_network_fault,
    settings_hint,
    status_of,
)
from cloudrestic_backends.s3.sessions import new_session

_ARN = re.compile(r"arn:[\w-]+:(secretsmanager|ssm):([\w-]+):\d*:.+")
_FORMS = "name the secret by its ARN, secretsmanager:NAME or ssm:NAME, and add #KEY if it is JSON"
_RIGHTS = {"secretsmanager": "secretsmanager:GetSecretValue", "ssm": "ssm:GetParameter"}


def read_secret(reference: str) -> bytes:
    """Return the password that a secret holds.

    Errors do not quote the reference, because it may be the password in the wrong variable.
    """
    name, _, field = reference.strip().partition("#")
    service, region, name = _locate(name)
    text = _fetch(service, region or os.environ.get("AWS_REGION"), name)
    if not field:
        return as_bytes(list_files.strip(text))
    try:
        value = json.loads(text)[field]
    except (ValueError, LookupError, TypeError):
        value = None
    if not isinstance(value, str):
        raise InputError("the password secret is not JSON with text under that key", _FORMS)
    return as_bytes(value)


def _locate(name: str) -> tuple[str, str | None, str]:
    if arn := _ARN.fullmatch(name):
        return arn[1], arn[2], name
    service, _, rest = name.partition(":")
    if service in _RIGHTS:
        return service, None, rest
    return "ssm" if name.startswith("/") else "secretsmanager", None, name


def _fetch(service: str, region: str | None, name: str) -> str:
    failure = f"cannot read the password secret from {service}"
    config = Config(connect_timeout=5, read_timeout=10, retries={"mode": "standard"})
    try:
        client: Any = new_session().create_client(service, region_name=region, config=config)
        with closing(client):
            if service == "ssm":
                return str(
                    client.get_parameter(Name=name, WithDecryption=True)["Parameter"]["Value"]
                )
            secret = client.get_secret_value(SecretId=name)
        return secret.get("SecretString") or decode(secret["SecretBinary"], "the secret")
    except boto.ClientError as error:
        code = code_of(error)
        kind = StorageError if status_of(error) >= 500 or "Throttl" in code else InputError
        hint = f"the credentials need {_RIGHTS[service]}, and kms:Decrypt for a key of your own"
        raise kind(f"{failure}: {code}", hint if "Denied" in code else _FORMS) from None
    except (boto.NoRegionError, boto.NoCredentialsError, boto.ParamValidationError) as error:
        hint = f"set AWS_REGION and the AWS credentials; {_FORMS}"
        raise InputError(f"{failure}: {type(error).__name__}", hint) from None
    except SDK_ERRORS as error:
        if not is_network_fault(error):
            raise InputError(f"{failure}: {type(error).__name__}", settings_hint(error)) from None
        hint = "check the network; a VPC needs an endpoint for that service"
        raise StorageError(f"{failure}: {type(error).__name__}", hint) from None
