"""The floor: plain pyzmq with CURVE on a system's graph, with no arithmetic. Prints rounds a second."""

import multiprocessing
import statistics
import sys
import time
from pathlib import Path

import zmq

from dmac_protocol.network import load_network
from dmac_topologies.connectivity import adjacency

PAYLOAD = 43  # Bytes in a scalar round's message.


def loop(me, near, addresses, keys, rounds, ready, times):
    """One agent: sends to each neighbour and hears from each, in every round. Ten rounds warm up, untimed."""
    context = zmq.Context()
    inbox = context.socket(zmq.PULL)
    inbox.curve_secretkey = keys[me][1]
    inbox.curve_server = True
    inbox.bind(f"tcp://{addresses[me]}")
    ready.wait(120)
    outboxes = []
    for other in near:
        outbox = context.socket(zmq.PUSH)
        outbox.curve_publickey, outbox.curve_secretkey = keys[me]
        outbox.curve_serverkey = keys[other][0]
        outbox.connect(f"tcp://{addresses[other]}")
        outboxes.append(outbox)
    # A neighbour is at most one round ahead, so a count for each parity keeps the rounds in step.
    frames = [bytes([parity]) * PAYLOAD for parity in (0, 1)]
    heard = [0, 0]
    began = 0.0
    for number in range(-10, rounds):
        if number == 0:
            began = time.perf_counter()
        parity = number & 1
        for outbox in outboxes:
            outbox.send(frames[parity])
        while heard[parity] < len(near):
            heard[inbox.recv()[0]] += 1
        heard[parity] = 0
    times.put(time.perf_counter() - began)
    ready.wait(120)
    context.destroy(0)


def main(system, rounds):
    network = load_network(system)
    forking = multiprocessing.get_context("fork")
    addresses = [member.address for member in network.agents]
    keys = [zmq.curve_keypair() for _ in addresses]
    ready = forking.Barrier(len(keys))
    times = forking.Queue()
    for me, near in enumerate(adjacency(len(keys), network.edges())):
        forking.Process(target=loop, args=(me, near, addresses, keys, rounds, ready, times), daemon=True).start()
    print(rounds / statistics.median([times.get(timeout=300) for _ in keys]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
