"""Declares the flags that every command takes."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from cloudrestic.cli.flags import FlagSet
from cloudrestic.config.credentials import Credentials
from cloudrestic.config.network import NetworkOptions
from cloudrestic.repository.settings import Settings
from cloudrestic.runtime.options import LIST, NUMBER, SWITCH, TEXT, DeclaredOptions, option


@dataclass(frozen=True, kw_only=True, repr=False)
class CommandLineOptions(DeclaredOptions):
    """The global flags that are neither credentials nor settings of the library."""

    store_options: Sequence[str] = option(
        (),
        LIST,
        "Set a store option, such as s3.region=eu-west-1. `cloudrestic options` lists them.",
        flags="-o --option",
        metavar="KEY=VALUE",
    )
    profile: str | None = option(
        None,
        TEXT,
        "Take the defaults of flags from this profile.",
        flags="-P",
        metavar="NAME",
        env="CLOUDRESTIC_PROFILE",
    )
    profile_file: str | None = option(
        None,
        TEXT,
        "Read profiles from this file instead of ~/.config/cloudrestic/profiles.toml.",
        metavar="FILE",
        env="CLOUDRESTIC_PROFILE_FILE",
    )
    run_before: Sequence[str] = option(
        (),
        LIST,
        "Run this shell command first. If it fails, the command does not run.",
        metavar="COMMAND",
    )
    run_after: Sequence[str] = option(
        (),
        LIST,
        "Run this shell command afterwards, whether the command succeeded or failed.",
        metavar="COMMAND",
    )
    run_on_failure: Sequence[str] = option(
        (), LIST, "Run this shell command last, if the command failed.", metavar="COMMAND"
    )
    metrics_file: str | None = option(
        None, TEXT, "Write metrics of the run to this file, for Prometheus.", metavar="FILE"
    )
    quiet: bool = option(
        False, SWITCH, "Print only errors, warnings and the output that was asked for.", flags="-q"
    )
    verbose: int = option(
        0,
        dataclasses.replace(NUMBER, syntax="counter"),
        "Print more details. Give it twice to list every file.",
        flags="-v",
    )
    json: bool = option(False, SWITCH, "Print JSON, one document on each line.")
    cleanup_cache: bool = option(
        False, SWITCH, "Remove the caches of repositories that were not used for 30 days."
    )


CREDENTIALS = FlagSet(Credentials)
COMMAND_LINE = FlagSet(CommandLineOptions)
SETTINGS = FlagSet(Settings)
NETWORK = FlagSet(NetworkOptions)

GLOBAL_OPTIONS = [*CREDENTIALS.flags, *COMMAND_LINE.flags, *SETTINGS.flags, *NETWORK.flags]
