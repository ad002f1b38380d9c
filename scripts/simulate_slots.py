"""Play many seeded communities under faults, and check the service's invariants at every step. See docs/slot.md.

.venv/bin/python scripts/simulate_slots.py --seeds 1000 --slots 100
"""

import logging
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click

import find_harness  # noqa: F401
from harness.weather import play


def counts_of(seed: int, slots: int) -> Counter[str]:
    """Play one seed. A failure is printed with that seed, and counted."""
    try:
        return play(seed, slots) + Counter(slots=slots)
    except Exception as error:
        print(*traceback.format_exception(error, limit=-1), sep="", flush=True)
        return Counter({"failed seeds": 1})


@click.command(help=__doc__)
@click.option("--first", default=0, help="The first seed.")
@click.option("--seeds", default=100)
@click.option("--slots", default=100, help="Under faults, for each seed.")
@click.option("--verbose", is_flag=True, help="Log each party's steps; for one seed.")
def main(first: int, seeds: int, slots: int, verbose: bool) -> None:
    logging.basicConfig(level=logging.DEBUG if verbose else logging.CRITICAL, format="%(threadName)s: %(message)s")
    total: Counter[str] = Counter()
    with ProcessPoolExecutor() as pool:
        for done, counts in enumerate(pool.map(partial(counts_of, slots=slots), range(first, first + seeds)), 1):
            total += counts
            if done % 50 == 0 or done == seeds:
                tally = ", ".join(f"{name} {count:,}" for name, count in sorted(total.items()))
                print(f"{done:,} seeds: {tally}", flush=True)
    sys.exit(bool(total["failed seeds"]))


if __name__ == "__main__":
    main()
