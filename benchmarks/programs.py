"""Run cloudrestic and its peers. Commands are given in restic's syntax, and translated."""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from benchmarks.measure import Cost, measure
from benchmarks.workloads import fingerprint
from tests.support.programs import find_program
from tests.support.seaweed import ENVIRONMENT

PASSWORD = "benchmark"

Words = Sequence[str | Path]


@dataclass(frozen=True)
class Program:
    """cloudrestic or restic."""

    name: str
    path: str
    flags: tuple[str, ...] = ()
    check_tries: ClassVar[int] = 1

    def timed(
        self,
        url: str | Path,
        cwd: Path,
        *arguments: str | Path,
        cache: Path | None = None,
        with_password: bool = True,
    ) -> Cost:
        """Time one command. The cache is empty unless one is given."""
        for _ in range(self.check_tries - 1 if arguments[0] == "check" else 0):
            with suppress(SystemExit):
                return self._once(url, cwd, arguments, cache, with_password)
        return self._once(url, cwd, arguments, cache, with_password)

    def restored(self, url: str | Path, scratch: Path, expected: str) -> Cost:
        """Time a restore of the latest snapshot, and check that it has the expected fingerprint."""
        out = scratch / "out"
        cost = self.timed(url, scratch, "restore", "latest", "--target", out)
        expect(fingerprint(out) == expected, f"{self.name} restored something else")
        subprocess.run(["rm", "-rf", out], check=True)
        return cost

    def _once(
        self, url: str | Path, cwd: Path, arguments: Words, cache: Path | None, with_password: bool
    ) -> Cost:
        os.sync()
        with tempfile.TemporaryDirectory() as empty:
            cache = cache or Path(empty)
            words = self._words(url, cache, arguments)
            return measure([self.path, *words], environment(cache, with_password), cwd)

    def _words(self, url: str | Path, cache: Path, arguments: Words) -> Words:
        return ["-r", url, "--cache-dir", cache, *self.flags, *arguments]


class Rustic(Program):
    """rustic. Its prune is told to repack and delete as much as restic's does."""

    check_tries = 3  # With an empty cache, its check now and then fails on an intact repository.

    def _words(self, url: str | Path, cache: Path, arguments: Words) -> Words:
        same_work = ["--instant-delete", "--max-repack=unlimited"] * (arguments[0] == "prune")
        return super()._words(url, cache, [*(w for w in arguments if w != "--target"), *same_work])


class Kopia(Program):
    """Kopia, with a local repository in its own format and a settings file in the same folder."""

    def _words(self, url: str | Path, cache: Path, arguments: Words) -> Words:
        common: Words = ["--config-file", Path(url, "settings"), "--disable-file-logging"]
        match arguments:
            case ["init"]:
                return [*common, "repository", "create", "filesystem", "--path", Path(url, "blobs")]
            case ["backup", source]:
                return [*common, "snapshot", "create", source]
            case ["check", "--read-data"]:
                return [*common, "snapshot", "verify", "--verify-files-percent=100"]
            case ["restore", "latest", "--target", target]:
                command = [self.path, *common, "snapshot", "list", "--all", "--json"]
                listing = subprocess.check_output(command, env=environment(cache))
                return [*common, "snapshot", "restore", json.loads(listing)[-1]["id"], target]
        raise SystemExit(f"error: the benchmark cannot run {arguments[0]} with Kopia")


class Rclone(Program):
    """rclone, which has no repository. Commands are given in its own syntax."""

    def command(self, *arguments: str | Path) -> Words:
        return [self.path, "--config", os.devnull, *arguments]

    def run(self, cwd: Path, *arguments: str | Path) -> Cost:
        os.sync()
        return measure(self.command(*arguments), environment(), cwd)


def rclone() -> Rclone:
    return Rclone("rclone", find_program("rclone") or "rclone")


def peer(name: str) -> Program:
    """Find a program. Its file name says whether it is rustic or Kopia, and not restic."""
    path = shutil.which(name)
    if path is None:
        raise SystemExit(f"error: there is no program {name}; name one with --peer")
    path, file = os.path.abspath(path), os.path.basename(path)
    if "kopia" in file:
        return Kopia(f"Kopia {_first_words(path, '--version')[0]}", path)
    if "rustic" in file:
        return Rustic(" ".join(_first_words(path, "--version")), path)
    return Program(" ".join(_first_words(path, "version")), path)


def environment(cache: Path | None = None, with_password: bool = True) -> dict[str, str]:
    others = ("RESTIC_", "RUSTIC_", "KOPIA_", "CLOUDRESTIC_", "AWS_")
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(others)}
    names = ["RESTIC_PASSWORD", "RESTIC_FROM_PASSWORD", "RUSTIC_PASSWORD", "KOPIA_PASSWORD"]
    kopia = {"KOPIA_CHECK_FOR_UPDATES": "false", "KOPIA_CACHE_DIRECTORY": str(cache or "")}
    return inherited | ENVIRONMENT | kopia | dict.fromkeys(names * with_password, PASSWORD)


def expect(condition: bool, failure: str) -> None:
    if not condition:
        raise SystemExit(f"error: {failure}")


def _first_words(path: str, flag: str) -> list[str]:
    return subprocess.check_output([path, flag], text=True).split()[:2]
