"""--workers and --scheduler: call `add_arguments`, then work inside ``with executor(arguments) as pool``."""

import argparse
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from ..core.errors import TGCError
from . import console, options

_CONNECT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=options.whole(), metavar="N", help="work in N processes on this machine")
    group.add_argument("--scheduler", metavar="ADDRESS", help="work on a running dask cluster, as tcp://host:8786")


def _follow_parent() -> None:
    """Leave Ctrl-C to the command, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise TGCError("--scheduler needs dask. Install it: pip install 'dask[distributed]'.") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TGCError(f"No dask scheduler answers at {address} ({error}). Check the address.") from error
    with client:
        if not client.nthreads():
            console.tell(f"The scheduler at {address} has no workers yet: waiting for one.")
        try:
            yield client
        except CancelledError as error:
            raise TGCError(f"The scheduler at {address} was lost. Run the command again to resume.") from error
        except KilledWorker as error:
            raise TGCError("A batch killed several workers in turn. Give them more memory, and run again.") from error


@contextmanager
def executor(arguments: argparse.Namespace) -> Iterator[Any]:
    """What the library takes as ``executor=``. Local workers are plain processes, which open no port."""
    if arguments.scheduler is not None:
        with _client(arguments.scheduler) as client:
            yield client
    elif (arguments.workers or 1) > 1:
        # A fork would copy the locks of this process's threads.
        with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"), _follow_parent) as pool:
            yield pool
    else:
        yield None
