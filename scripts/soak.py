"""Seeded runs with random kills and restarts, each compared with an undisturbed one.

.venv/bin/python scripts/soak.py --runs 100 [--loopback]
"""

import sys

import click

import find_harness  # noqa: F401
from harness.soak import soak
from harness.testbed import unavailable


@click.command(help=__doc__)
@click.option("--runs", default=100)
@click.option("--seed", default=0)
@click.option("--loopback", is_flag=True, help="Use no network namespaces, and so no root.")
@click.option("--only-totals", is_flag=True, help="Leave the gossip rules out.")
def main(runs: int, seed: int, loopback: bool, only_totals: bool) -> None:
    if not loopback and (reason := unavailable()):
        raise click.ClickException(f"{reason}; or pass --loopback")
    differing = soak(runs, seed, not loopback, only_totals)
    print(f"{runs} runs, {differing} with another result, none hung")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
