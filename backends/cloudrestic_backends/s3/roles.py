"""Assumes an IAM role, whose temporary credentials botocore then renews automatically.

botocore documents only one way to do that: a profile in the user's configuration file. To take the
role from store options, this module uses the undocumented classes behind such a profile.
"""

from dataclasses import dataclass
from typing import Any, Self

from botocore.credentials import AssumeRoleCredentialFetcher, DeferredRefreshableCredentials
from botocore.exceptions import NoCredentialsError
from botocore.session import Session

from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.options import Options
from cloudrestic_backends.s3.sessions import new_session, use_credentials

_REQUEST_FIELDS = {
    "session-name": "RoleSessionName",
    "external-id": "ExternalId",
    "policy": "Policy",
}


@dataclass(frozen=True)
class Role:
    """An IAM role to assume, from the store options `s3.assume-role-*`."""

    arn: str
    request: dict[str, str]
    region: str | None
    endpoint: str | None

    @classmethod
    def from_options(cls, options: Options) -> Self | None:
        def option(name: str) -> str | None:
            return options.text(f"assume-role-{name}")

        request = {field: v for name, field in _REQUEST_FIELDS.items() if (v := option(name))}
        arn, region, endpoint = option("arn"), option("region"), option("sts-endpoint")
        if not arn and (request or region or endpoint):
            raise LocationError(
                "options for a role are set, but no role is named",
                "set the store option s3.assume-role-arn",
            )
        return cls(arn, request, region, endpoint) if arn else None

    def assume(self, source: Session, region: str | None, verify: bool | str | None) -> Session:
        """Return a session with the profile of `source` and the credentials of the role."""

        def sts_client(service: str, **credentials: Any) -> Any:
            return source.create_client(
                service,
                region_name=self.region
                or region
                or source.get_config_variable("region")
                or "us-east-1",
                endpoint_url=self.endpoint,
                verify=verify,
                **credentials,
            )

        own = source.get_credentials()
        if own is None:
            raise NoCredentialsError
        request = {"RoleSessionName": "cloudrestic", **self.request}
        fetcher = AssumeRoleCredentialFetcher(sts_client, own, self.arn, request)
        assumed = DeferredRefreshableCredentials(fetcher.fetch_credentials, "assume-role")
        session = new_session()
        if source.profile:
            session.set_config_variable("profile", source.profile)
        use_credentials(session, assumed)
        return session
