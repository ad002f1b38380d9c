"""Simulates each rule and each search from a seed, and prints digests of the results as JSON.

Release 3 runs this file too, so it may use only that release's public API. The digests depend on the machine and its
libraries: compare two outputs of one machine, and store none.
"""

import hashlib
import json

import dmac

TRIALS = 2

# For each case: the example, the options, and the search in which it must end. None is the price search, or gossip.
CASES = {
    "the paper": ("paper", {"privacy": "paper", "rule": "diff-dmac"}, None),
    "diff-dmac with local noise": ("paper", {"privacy": "local", "rule": "diff-dmac"}, None),
    "tracking-admm": ("paper", {"privacy": "local", "rule": "tracking-admm"}, None),
    "relaxed-admm": ("paper", {"privacy": "local", "rule": "relaxed-admm"}, None),
    "gossip over a day": ("day-ahead", {"privacy": "none", "rule": "relaxed-admm"}, None),
    "price search": ("paper", {"privacy": "exact", "rule": "totals"}, None),
    "price search with shared noise": ("paper", {"privacy": "shared", "rule": "totals"}, None),
    "splitting": ("day-ahead", {"privacy": "exact", "search": "splitting"}, "splitting"),
    "splitting behind a feeder": ("feeder", {"privacy": "exact", "search": "splitting"}, "splitting"),
    "newton": ("day-ahead", {"privacy": "exact", "search": "newton"}, "newton"),
    "newton behind a feeder": ("feeder", {"privacy": "exact", "search": "newton"}, "newton"),
    "newton with cars and heat": ("street", {"privacy": "exact", "search": "newton"}, "newton"),
}


def digest(array):
    return hashlib.sha256(array.tobytes()).hexdigest()


def simulated(example, options, search):
    found = dmac.System.example(example, agents=5).simulate(TRIALS, seed=1, **options)
    # A trial that did not converge holds only NaN, which would be the same under any code.
    assert found.status == ["converged"] * TRIALS, (example, options, found.status)
    assert found.search == search, (example, options, found.search)
    return {
        "rounds": found.rounds.tolist(),
        "price": digest(found.price),
        "imbalance": digest(found.imbalance),
        "cost": digest(found.cost),
        "dispatch": {name: digest(outputs) for name, outputs in found.dispatch.items()},
    }


if __name__ == "__main__":
    print(json.dumps({name: simulated(*case) for name, case in CASES.items()}))
