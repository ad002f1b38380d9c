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
    context = zmq.Context()
    inbox = context.socket(zmq.PULL)
    inbox.curve_secretkey, inbox.curve_server = keys[me][1], True
    inbox.bind(f"tcp://{addresses[me]}")
    ready.wait(120)
    outboxes = []
    for other in near:
        outboxes.append(context.socket(zmq.PUSH))
        outboxes[-1].curve_publickey, outboxes[-1].curve_secretkey = keys[me]
        outboxes[-1].curve_serverkey = keys[other][0]
        outboxes[-1].connect(f"tcp://{addresses[other]}")
    # A neighbour is at most one round ahead, so a count for each parity keeps the rounds in step.
    frames, heard, began = [bytes([parity]) * PAYLOAD for parity in (0, 1)], [0, 0], 0.0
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
    network, forking = load_network(system), multiprocessing.get_context("fork")
    addresses = [member.address for member in network.agents]
    keys = [zmq.curve_keypair() for _ in addresses]
    ready, times = forking.Barrier(len(keys)), forking.Queue()
    for me, near in enumerate(adjacency(len(keys), network.edges())):
        forking.Process(target=loop, args=(me, near, addresses, keys, rounds, ready, times), daemon=True).start()
    print(rounds / statistics.median([times.get(timeout=300) for _ in keys]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
