"""Masked sums go up a tree, and each total comes down it. The searches are in algorithms/totals/."""

from dmac_agent.algorithms.rules.base import Rule
from dmac_protocol.size_limits import MAX_TOTALS


class Totals(Rule):
    name, family, steps, most_steps = "totals", "totals", "totals", MAX_TOTALS
    modes, respects_lines = ("shared", "exact", "none"), True
    shows, sends_mismatch = "totals", False
