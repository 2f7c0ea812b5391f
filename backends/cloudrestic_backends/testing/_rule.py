"""Defines a rule of the strict proxy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cloudrestic_backends.testing._http import Reply, Request

Send = Callable[[Request], Reply]
"""Passes a request on to the later rules, and then to the emulator."""
Memory = dict[Any, Any]
"""What a rule keeps between the requests of one proxy."""
Apply = Callable[[Request, Send, Memory], Reply]


@dataclass(frozen=True)
class Rule:
    """One way in which a service is stricter than its emulator, or answers differently.

    Attributes:
        name: A short name.
        summary: What the service does, in one sentence.
        source: The URL of the page or the thread that says so.
    """

    name: str
    summary: str
    source: str
    apply: Apply = field(repr=False)


def rule(source: str) -> Callable[[Apply], Rule]:
    """Return a decorator that makes a rule of a function, whose docstring is the summary."""
    return lambda apply: Rule(apply.__name__, apply.__doc__ or "", source, apply)
