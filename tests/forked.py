"""A dmac command as a real process, forked from one that has loaded the libraries. That saves most of a short test."""

import contextlib
import multiprocessing
import os
import signal
import sys
from tempfile import NamedTemporaryFile

from dmac.cli import main

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["dmac.cli", "dmac.api", "networkx", "scipy.optimize", "matplotlib.figure", "jinja2"])


def _environment():
    return {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}


_FIRST_ENVIRONMENT = _environment()


def can_fork():
    """Some variables, such as PYTHONPATH, count only when an interpreter starts."""
    return _environment() == _FIRST_ENVIRONMENT


def _command(arguments, out, err):
    os.setsid()
    for number, path in ((1, out), (2, err)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.argv = ["dmac", *arguments]
    main()


@contextlib.contextmanager
def forked(arguments, seconds):
    """Its process id, status, output and errors once it has ended. Its session is killed on the way out."""
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as err:
        process = _FORKS.Process(target=_command, args=(arguments, out.name, err.name))
        process.start()
        try:
            process.join(seconds)
            assert process.exitcode is not None, f"it did not end in {seconds} s:\n{err.read()[-3000:]}"
            yield process.pid, process.exitcode, out.read(), err.read()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.join()
