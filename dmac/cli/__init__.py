"""The command line. Each command imports what it needs when it runs, so that agents start fast and stay small."""

import math
import os
import signal
import sys
import time
from collections.abc import Callable

import click

from dmac.cli import hosts, networks, owners, runs, studies, systems
from dmac.cli.output import fail
from dmac_protocol.errors import DmacError, ExitStatus, cure_for


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="diff-dmac")
def dmac() -> None:
    """Microgrids agree on the cheapest dispatch without pooling their costs.

    Costs stay private only under the totals rule, the default of --privacy exact and shared. Under the gossip rules of
    the other modes, any participant may recover everyone's cost curve, and ε covers a shift of a curve only together
    with its limits.

    \b
    Example:
      dmac init grid --from units.csv --privacy exact && dmac run grid && dmac verify grid
    """


for module in (systems, owners, networks, runs, hosts, studies):
    for command in module.COMMANDS:
        dmac.add_command(command)


def _interrupt_once() -> Callable[[int, object], None]:
    """Return a signal handler that raises KeyboardInterrupt, at most once in two seconds.

    One Ctrl-C can arrive twice, from the terminal and from a parent; the second must not cut the clean-up short.
    """
    last = -math.inf

    def interrupt(_signal: int, _frame: object) -> None:
        nonlocal last
        if time.monotonic() - last > 2:
            last = time.monotonic()
            raise KeyboardInterrupt

    return interrupt


def main() -> None:
    """Run the command line, and turn each expected failure into a message and an exit status."""
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        # Ids pass through arguments and paths, which an ASCII locale cannot carry.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONUTF8": "1"})
    # An agent's matrices are small, so BLAS threads would only cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    interrupt = _interrupt_once()
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    as_json = "--json" in sys.argv
    try:
        sys.exit(dmac.main(prog_name="dmac", standalone_mode=False))
    except click.ClickException as error:
        if not as_json:
            error.show()
            sys.exit(ExitStatus.BAD_INPUT)
        fail(DmacError(error.format_message()), as_json)
    except click.Abort:
        fail(DmacError("interrupted", ExitStatus.INTERRUPTED), as_json)
    except DmacError as error:
        fail(error, as_json)
    except OSError as error:
        fail(DmacError(f"{error.filename or 'dmac'}: {error.strerror}; {cure_for(error)}"), as_json)
