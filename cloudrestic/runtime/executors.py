"""Runs tasks in threads, on a Dask cluster, or on any `concurrent.futures.Executor`."""

import concurrent.futures
import logging
import re
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

from cloudrestic.errors import Error, InputError, StorageError
from cloudrestic.runtime.arguments import expect
from cloudrestic.runtime.job import POLL_SECONDS, Job
from cloudrestic.runtime.workers import Workers, cpu_count

T = TypeVar("T")

ExecutorChoice = Executor | str | None
"""`threads`, `dask`, `dask://HOST:PORT` or `dask+tls://HOST:PORT`; or an executor of your own."""

_CHOICE = re.compile(r"threads|dask|dask(\+tls)?://([\w.-]+|\[[0-9a-fA-F:]+\]):[0-9]{1,5}")
_OUT_AT_ONCE = 256
_CONNECT_SECONDS = 15


def check_executor(choice: object) -> object:
    expect("`executor`", choice, Executor | str | None)
    if isinstance(choice, str) and not _CHOICE.fullmatch(choice):
        raise InputError(
            f"{choice!r} is not an executor",
            "give threads, dask, dask://HOST:PORT or dask+tls://HOST:PORT",
        )
    return choice


def is_elsewhere(choice: ExecutorChoice) -> bool:
    return choice not in (None, "threads")


@contextmanager
def opened_executor(
    choice: ExecutorChoice, job: Job, threads: int = 4
) -> Iterator[Executor | None]:
    """Start or connect to the chosen executor. None stands for this process's threads.

    Each worker of a local cluster runs this many tasks at once.
    """
    if not isinstance(choice, str):
        yield choice
    elif choice == "threads":
        yield None
    else:
        with ExitStack() as stack:
            yield _dask(choice, job, threads, stack)


class Dispatcher:
    """Like `Workers`, but on an executor. Tasks must be picklable, and safe to run twice."""

    def __init__(self, job: Job, executor: Executor | None, threads: int, capacity: int) -> None:
        self._job = job
        self._executor = executor
        # An executor's workers manage their own memory. Each thread here only waits for a task.
        limits = (_OUT_AT_ONCE, _OUT_AT_ONCE) if executor else (threads, capacity)
        self._workers = Workers(job, "task", *limits)

    def submit(self, task: Callable[[], T], cost: int, take: Callable[[T], None]) -> None:
        """Start a task. `take` is called with its result in this process, in any thread."""
        if executor := self._executor:
            self._workers.submit(lambda: take(self._run_on(executor, task)))
        else:
            self._workers.submit(lambda: take(task()), cost)

    def wait(self) -> None:
        self._workers.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._workers.__exit__(kind, error, traceback)

    def _run_on(self, executor: Executor, task: Callable[[], T]) -> T:
        try:
            future = executor.submit(run_task, task)
            while not concurrent.futures.wait([future], POLL_SECONDS).done:
                if self._job.stopping.is_set():
                    if not future.cancel():  # Let it finish while we still hold the lock.
                        concurrent.futures.wait([future], self._job.grace_left())
                    self._job.check()
            return future.result()
        except Error:
            raise
        except Exception as error:
            raise StorageError(
                f"the executor could not run a task: {type(error).__name__}: {str(error)[:300]}",
                "check that its workers are running and have this version of cloudrestic; then try"
                " again",
            ) from error


def run_task(task: Callable[[], T]) -> T:
    """Wrap a task, because Dask would put the arguments of a `partial` into the task's name."""
    return task()


def _dask(choice: str, job: Job, threads: int, stack: ExitStack) -> Executor:
    try:
        import distributed
    except ImportError:
        raise InputError("Dask is not installed", "run `pip install distributed`") from None
    dask: Any = distributed
    address: object = choice.replace("dask+", "").replace("dask://", "tcp://")
    try:
        if choice == "dask":
            _shield_children()
            # Use TLS keys made for this run, because any local user can connect to loopback.
            local = dask.LocalCluster(
                host="127.0.0.1",
                n_workers=cpu_count(),
                threads_per_worker=threads,
                security=True,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise StorageError(
            f"cannot use the Dask cluster {choice}: {error}",
            "check the scheduler's address, and for TLS the certificates in Dask's configuration",
        ) from error
    stack.callback(client.close)
    if not client.nthreads():
        job.warn(f"{choice} has no workers; waiting for some")
    executor: Executor = client.get_executor(pure=False)
    return executor


def _shield_children() -> None:
    """Keep Ctrl-C, which reaches the whole process group, from stopping Dask's processes.

    They inherit this thread's signal mask. The resource tracker is started first, because
    starting it resets the mask.
    """
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
