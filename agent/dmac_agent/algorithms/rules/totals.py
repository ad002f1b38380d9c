"""Masked sums go up a tree, and each total comes down it. The searches are in algorithms/totals/."""

from dmac_agent.algorithms.rules.base import Rule
from dmac_protocol.size_limits import MAX_TOTALS


class Totals(Rule):
    name = "totals"
    family = "totals"
    steps = "totals"
    most_steps = MAX_TOTALS
    modes = ("shared", "exact", "none")
    respects_lines = True
    shows = "totals"
    sends_mismatch = False
