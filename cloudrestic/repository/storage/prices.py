"""Loads the price table of the storage providers, and estimates what an operation costs."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec

from cloudrestic.errors import InputError
from cloudrestic.format.strings import shown
from cloudrestic.repository.storage.files import STANDARD
from cloudrestic.runtime.text_files import read_text
from cloudrestic_backends.lifecycle import Tier

PROVIDERS = ("s3", "gs", "azure")

_GIB = 1 << 30
_MONTH = 30
_Price = Annotated[float, msgspec.Meta(ge=0, le=1e9)]


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The estimated cost of an operation.

    It comes from list prices, so the real bill may differ.

    Attributes:
        total: The one-time cost, in `currency`.
        parts: The parts of the total, by name. `egress` is not charged within the provider's
            region.
        monthly: The change in the monthly cost of storage. It is negative for a saving.
        currency: The currency of all amounts, such as "USD".
        prices: A description of whose prices were used, and of which date.
    """

    total: float
    parts: Mapping[str, float]
    monthly: float
    currency: str
    prices: str

    def __str__(self) -> str:
        parts = ", ".join(f"{name} {money(cost)}" for name, cost in self.parts.items())
        once = f"{money(self.total)} {self.currency}" + f" ({parts})" * bool(parts)
        change = f"{money(abs(self.monthly))} a month {'more' if self.monthly > 0 else 'less'}"
        return f"estimated cost: {once}{f', then {change}' * bool(self.monthly)}; {self.prices}"


def money(amount: float) -> str:
    return "<0.01" if 0 < amount < 0.005 else f"{amount:,.2f}"


class Thawing(msgspec.Struct, forbid_unknown_fields=True):
    """The prices and the duration of one tier of thawing. prices.toml gives the units."""

    retrieval: _Price = 0
    requests: _Price = 0
    hours: _Price = 0


class ClassPrices(msgspec.Struct, forbid_unknown_fields=True, rename="kebab"):
    """The prices of one storage class. prices.toml gives the units."""

    storage: _Price
    writes: _Price = 0
    reads: _Price = 0
    retrieval: _Price = 0
    minimum_days: _Price = 0
    minimum_kib: _Price = 0
    overhead_kib: _Price = 0
    thaw: dict[Tier, Thawing] = {}


class _Provider(msgspec.Struct, forbid_unknown_fields=True):
    """The prices of one provider."""

    name: str
    egress: _Price
    classes: dict[str, ClassPrices]


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    """The whole price table."""

    date: str
    currency: str
    s3: _Provider
    gs: _Provider
    azure: _Provider


class Prices:
    """The built-in list prices, with the user's changes."""

    def __init__(self, file: str | os.PathLike[str] | None) -> None:
        """Load the prices. Each price in `file` replaces the built-in one."""
        ours = _by_class(_load(os.path.join(os.path.dirname(__file__), "prices.toml")))
        table = _merged(ours, _by_class(_load(os.fspath(file))) if file else {})
        try:
            _check_classes(table)
            self._table = msgspec.convert(table | {"date": str(table["date"])}, _Table)
        except msgspec.ValidationError as error:
            cause = str(error).replace("$.", "")
            raise InputError(
                f"the prices in {shown(os.fspath(file or ''))} are not valid: {cause}",
                "use a table for each storage class, such as [s3.STANDARD] with storage = 0.023",
            ) from None
        self._file = file

    def knows(self, provider: str, storage_class: str) -> bool:
        return (storage_class or STANDARD) in self._of(provider).classes

    def of(self, provider: str, storage_class: str) -> ClassPrices:
        """Return the prices of a storage class. An unknown class is priced as the standard one."""
        classes = self._of(provider).classes
        return classes.get(storage_class) or classes[STANDARD]

    def _of(self, provider: str) -> _Provider:
        prices: _Provider = getattr(self._table, provider)
        return prices

    def _origin(self, providers: set[str]) -> str:
        names = " and ".join(self._of(provider).name for provider in sorted(providers))
        changed = f", with those in {shown(os.fspath(self._file))}" if self._file else ""
        return f"list prices of {names} of {self._table.date}{changed}"


class Bill:
    """Adds up the cost of what is done to files at one provider. Sizes are in bytes."""

    def __init__(self, prices: Prices, provider: str) -> None:
        self._prices = prices
        self._provider = provider
        self._providers = {provider}
        self._parts: dict[str, float] = defaultdict(float)

    def at(self, provider: str) -> "Bill":
        """Return a bill that adds to the same totals at another provider's prices."""
        other = Bill(self._prices, provider)
        other._parts, other._providers = self._parts, self._providers
        self._providers.add(provider)
        return other

    def keep(self, storage_class: str, size: int, sign: int = 1) -> None:
        """Add the monthly cost of storing a file, or subtract it if `sign` is -1."""
        rates = self._rates(storage_class)
        billed = max(size, rates.minimum_kib * 1024) + rates.overhead_kib * 1024
        self._parts["monthly"] += sign * rates.storage * billed / _GIB

    def write(self, storage_class: str, size: int) -> None:
        self.send(storage_class, 1)
        self.keep(storage_class, size)

    def send(self, storage_class: str, count: int) -> None:
        """Add requests that are priced as writes."""
        self._parts["requests"] += count * self._rates(storage_class).writes / 1000

    def read(self, storage_class: str, size: int, *, leaves: bool = True) -> None:
        """Add the cost of reading a file. Egress is charged if the data `leaves` the provider."""
        rates = self._rates(storage_class)
        self._parts["requests"] += rates.reads / 1000
        self._parts["retrieval"] += rates.retrieval * size / _GIB
        self._parts["egress"] += leaves * self._prices._of(self._provider).egress * size / _GIB

    def thaw(self, storage_class: str, size: int, tier: Tier, days: int) -> None:
        if offers := self._rates(storage_class).thaw:
            if tier not in offers:
                raise InputError(
                    f"{storage_class} has no {tier} tier", f"use {' or '.join(offers)}"
                )
            self._parts["requests"] += offers[tier].requests / 1000
            self._parts["retrieval"] += offers[tier].retrieval * size / _GIB
            copy = self._rates(STANDARD).storage * size / _GIB * days / _MONTH
            self._parts["thawed copy"] += copy

    def delete(self, storage_class: str, size: int, age_days: float) -> None:
        rates = self._rates(storage_class)
        early = max(0.0, rates.minimum_days - age_days) / _MONTH
        self._parts["early deletion"] += early * rates.storage * size / _GIB
        self.keep(storage_class, size, -1)

    def estimate(self) -> Estimate:
        parts = {name: cost for name, cost in self._parts.items() if cost and name != "monthly"}
        return Estimate(
            total=sum(parts.values()),
            parts=parts,
            monthly=self._parts.get("monthly", 0.0),
            currency=self._prices._table.currency,
            prices=self._prices._origin(self._providers),
        )

    def _rates(self, storage_class: str) -> ClassPrices:
        return self._prices.of(self._provider, storage_class)


def _load(path: str) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", read_text(path, "file of prices")))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{shown(path)} is not valid TOML: {error}", "correct it") from None


def _merged(ours: Any, theirs: Any) -> Any:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours | {name: _merged(ours.get(name), value) for name, value in theirs.items()}
    return theirs


def _by_class(table: dict[str, Any]) -> dict[str, Any]:
    """Move each provider's subtables, which are its storage classes, under the key `classes`."""
    for provider in PROVIDERS:
        if isinstance(fields := table.get(provider), dict):
            classes = {name: value for name, value in fields.items() if isinstance(value, dict)}
            table[provider] = {name: fields[name] for name in fields.keys() - classes}
            table[provider]["classes"] = {name.upper(): classes[name] for name in classes}
    return table


def _check_classes(table: dict[str, Any]) -> None:
    """Validate the classes one by one, so that an error can name its class."""
    for provider in (name for name in PROVIDERS if isinstance(table[name], dict)):
        for name, prices in table[provider]["classes"].items():
            try:
                msgspec.convert(prices, ClassPrices)
            except msgspec.ValidationError as error:
                raise msgspec.ValidationError(f"in [{provider}.{shown(name)}]: {error}") from None
