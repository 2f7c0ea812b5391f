"""Runs an HTTP proxy on loopback that makes an emulator as strict as a real service.

Emulators accept much that the services refuse. A profile is a list of rules, each taken from a page
of the service's documentation or from a report. `python -m
cloudrestic_backends.testing.strict_proxy` prints them all.

Put the S3 profiles in front of moto. Some rules change a request, which a server that checks
signatures would refuse. Put the profile `gcs` in front of fake-gcs-server.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from cloudrestic_backends.testing import _aws_rules, _directory_rules, _gcs_rules, _kin_rules
from cloudrestic_backends.testing._http import ProxyHandler, Reply, Request, forward, listening
from cloudrestic_backends.testing._rule import Rule

__all__ = ["PROFILES", "Breach", "Rule", "StrictProxy", "strict_proxy"]

PROFILES: Mapping[str, Sequence[Rule]] = {
    "aws": _aws_rules.AWS,
    "directory-bucket": _directory_rules.DIRECTORY_BUCKET,
    "r2": _kin_rules.R2,
    "b2": _kin_rules.B2,
    "old-minio": _kin_rules.OLD_MINIO,
    "gcs": _gcs_rules.GCS,
}
"""The rules of each service. The name of a directory bucket must end in `--ZONE--x-s3`."""


class Breach(NamedTuple):
    """A request that the service would refuse, or charge for without need.

    Attributes:
        rule: The name of the rule.
        request: The request's method and path.
        reason: What was wrong with it.
    """

    rule: str
    request: str
    reason: str


@dataclass
class StrictProxy:
    """The records of a running `strict_proxy`.

    Attributes:
        address: The proxy's own `host:port`, to which the client should connect.
        breaches: The requests that broke a rule.
    """

    address: str = ""
    breaches: list[Breach] = field(default_factory=list)


@contextmanager
def strict_proxy(upstream: str, profile: str) -> Iterator[StrictProxy]:
    """Run a proxy to `upstream` (`host:port`) that enforces a profile, during a `with` block."""
    proxy = StrictProxy()
    rules = PROFILES[profile]
    memories: list[dict[Any, Any]] = [{} for _ in rules]

    def send(position: int, request: Request) -> Reply:
        if position == len(rules):
            return forward(upstream, request)
        rule = rules[position]
        reply = rule.apply(request, partial(send, position + 1), memories[position])
        if reply.breach:
            shown = f"{request.method} {request.target}"
            proxy.breaches.append(Breach(rule.name, shown, reply.breach))
            reply.breach = ""
        return reply

    class Handler(ProxyHandler):
        def relay(self) -> None:
            self.answer(send(0, self.receive()), upstream)

    with listening(Handler) as proxy.address:
        yield proxy


if __name__ == "__main__":
    for name, profile_rules in PROFILES.items():
        lines = (f"  {each.summary}\n    {each.source}\n" for each in profile_rules)
        print(f"{name}\n{''.join(lines)}")  # noqa: T201
