"""Runs the user's hooks before and after a command, and writes the metrics file."""

import os
import signal
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from cloudrestic import Error
from cloudrestic.cli.console import Console
from cloudrestic.cli.exits import INTERRUPTS, Exit, exit_for
from cloudrestic.cli.global_options import CommandLineOptions
from cloudrestic.cli.metrics import write_metrics

_STANDARD_ERROR = 2


@contextmanager
def with_hooks(
    command: str,
    options: CommandLineOptions,
    facts: Mapping[str, object],
    console: Console,
    *,
    is_dry_run: bool,
) -> Iterator[None]:
    """Run the block between the hooks. The block fills `facts` with what it has done."""
    started = time.monotonic()
    variables = {"COMMAND": command, "PROFILE": options.profile or ""}
    variables["DRY_RUN"] = "1" if is_dry_run else ""
    failure: BaseException | None = None

    def ending() -> Exit:
        return exit_for(failure) if failure else Exit(0)

    def run_final(hooks: Sequence[str], kind: str) -> None:
        nonlocal failure
        message = console.with_flag_names(ending().message)
        told = {"EXIT_CODE": ending().code, "ERROR": message.replace("\0", "")[:4000]}
        told["SNAPSHOT_ID"] = str(facts.get("snapshot_id") or "")
        for hook in hooks:
            try:
                _run([hook], kind, variables | told)
            except Error as error:
                if failure and ending().code != os.EX_TEMPFAIL:
                    console.warn(str(error))
                else:
                    failure = error
            except KeyboardInterrupt as interrupt:
                failure = failure or interrupt

    try:
        _run(options.run_before, "before", variables)
        yield
        console.flush()
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    console.close()
    run_final(options.run_after, "after")
    if ending().code not in (0, os.EX_TEMPFAIL):
        run_final(options.run_on_failure, "on_failure")
    if (path := options.metrics_file) and not is_dry_run:
        try:
            labels = {"command": command, "profile": variables["PROFILE"]}
            write_metrics(path, labels, ending().code, time.monotonic() - started, facts)
        except Error as error:
            console.warn(str(error))
    if failure:
        raise failure


def _run(hooks: Sequence[str], kind: str, variables: Mapping[str, object]) -> None:
    """Run hooks in order, and raise at the first that fails.

    Their output goes to standard error, so that JSON and data stay clean. Errors do not quote a
    hook, because it often holds a token.
    """
    environment = os.environ | {f"CLOUDRESTIC_RUN_{k}": str(v) for k, v in variables.items()}
    name = f"a --run-{kind.replace('_', '-')} hook"
    for hook in hooks:
        import subprocess

        process = None
        try:
            with _interrupts_delayed():
                process = subprocess.Popen(
                    hook,
                    shell=True,
                    stdin=subprocess.DEVNULL,
                    stdout=_STANDARD_ERROR,
                    env=environment,
                )
            status = process.wait()
        except KeyboardInterrupt:
            # Wait, or this hook could still be running when the hook that undoes it starts.
            if process:
                process.wait()
            raise
        except OSError as error:
            raise Error(f"cannot start {name}: {error.strerror}", "check the hook") from None
        if status:
            how = (
                f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            )
            outcome = "the command was not run" if kind == "before" else "see its output above"
            raise Error(f"{name} {how}", outcome)


@contextmanager
def _interrupts_delayed() -> Iterator[None]:
    """Delay interrupts until the block ends. A signal mask would be inherited by the child."""
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, frame: caught.append(number))
        for number in INTERRUPTS
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
