"""The peer: bisection on the price, with each total mismatch summed by MPyC. Prints its seconds in the protocol.

One process an owner, Shamir shares on a full mesh, and plain TCP on loopback, so it pays for no encryption.
"""

import asyncio
import json
import multiprocessing
import socket
import sys
import time
from pathlib import Path

from dmac.systems.whole_system import WholeSystem

HALVINGS = 25  # From 20 $/MWh to under 1e-6.


async def find_price(mpc, spec, door):
    (unit,) = spec.generator
    loop = asyncio.get_running_loop()
    # Left alone, MPyC listens on every interface.
    serve = loop.create_server
    loop.create_server = lambda protocol, **_: serve(protocol, sock=door)
    watts = mpc.SecInt(40)
    await mpc.start()
    started = time.perf_counter()
    price = 10.0
    stride = 5.0
    for _ in range(HALVINGS):
        output = sorted((unit.pmin, (price - unit.c1) / unit.c2 / 2, unit.pmax))[1]
        surplus = await mpc.output(mpc.sum(mpc.input(watts(round(1e6 * (output - spec.demand))))))
        price = price + (stride if surplus < 0 else -stride)
        stride = stride / 2
    seconds = time.perf_counter() - started
    await mpc.shutdown()
    return seconds, price


def owner(number, spec, doors, answers):
    peers = [f"-P127.0.0.1:{door.getsockname()[1]}" for door in doors]
    sys.argv[1:] = [f"-I{number}", *peers, "--no-log", "--no-prss"]
    from mpyc.runtime import mpc  # It reads its settings from sys.argv as it loads.

    answers.put(mpc.run(find_price(mpc, spec, doors[number])))


def main(system):
    specs = [each.spec for each in WholeSystem.load(system).owners]
    forking = multiprocessing.get_context("fork")
    doors = [socket.create_server(("127.0.0.1", 0)) for _ in specs]
    answers = forking.Queue()
    for number, spec in enumerate(specs):
        forking.Process(target=owner, args=(number, spec, doors, answers), daemon=True).start()
    seconds, prices = zip(*sorted(answers.get(timeout=120) for _ in specs), strict=True)
    print(json.dumps({"seconds": seconds[len(seconds) // 2], "price": prices[0]}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
