"""From what a crowd shows, and from nothing else, to guesses of its units' numbers. The likeliest come first."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise

import numpy as np

from dmac.studies.audit.crowds import Crowd
from dmac.studies.audit.view import TotalsView
from dmac_agent.algorithms.totals.newton import Newton
from dmac_agent.algorithms.totals.newton_agent import NewtonAgent
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.unit import Unit
from dmac_agent.units.battery import Battery
from dmac_agent.units.grid import Grid
from dmac_protocol.schema import FORMAT

Guesses = dict[str, list[float]]

_USUAL_EFFICIENCY = 0.95
_BATTERY_HOURS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)
_DRAWS = 6


class Guesser:
    def __init__(self, view: TotalsView) -> None:
        self._view = view
        self._span = view.parameters.span

    def guesses(self, crowd: Crowd) -> Guesses:
        batteries = _by_votes(self._linked_prices(crowd)) + _by_votes(self._level_prices(crowd.price))
        capacities = [*self._first_sizes(crowd.matrices[0])] if crowd.matrices else []
        # A unit starts at half of its range under Newton steps, and a roof at all of it under splitting.
        capacities += [np.ptp(crowd.first_flows) * (2 if crowd.matrices else 1), np.abs(crowd.last_flows).max()]
        nights = np.sort(crowd.first_flows)[: max(len(crowd.price) // 2, 1)]
        shares = np.geomspace(0.2, 2, len(crowd.nodes))  # Only the sum shows, so it is dealt out as is usual.
        return {
            "c2": list(self._curvatures(crowd)),
            "wear": [wear for _, wear in batteries],
            "efficiency": [efficiency for efficiency, _ in batteries],
            "capacity": [float(each) for each in capacities],
            "demand": (-nights.mean() * shares / shares.sum()).tolist(),
        }

    def _curvatures(self, crowd: Crowd) -> Iterator[float]:
        """Guesses of c2.

        The joint supply's slope is a sum of 1/(2·c2), and jumps by one of them where a unit meets a limit.
        """
        order = np.argsort(crowd.price)
        if len(crowd.matrices) > 1:  # Ramps tie periods together, and leave each row's sum as it was.
            earlier, slopes = (matrix.sum(1)[order] for matrix in crowd.matrices[-2:])
        else:  # The first total shows how the demand varies, and so traces the curve.
            supplied = (crowd.last_flows - crowd.first_flows)[order]
            chords = np.diff(supplied) / np.diff(crowd.price[order]).clip(1e-6 * self._span)
            earlier = chords[:-1]
            slopes = chords[1:]
        levels = [0.0, *slopes[np.isclose(earlier, slopes, rtol=3e-3, atol=0)].tolist()]
        found: list[float] = []
        for low, high in pairwise(levels):
            jump = abs(high - low)
            is_large = jump > 0.01 * abs(high)
            if is_large and not np.isclose(found, jump, rtol=3e-3, atol=0).any():
                found.append(jump)
                yield 1 / (2 * jump)

    def _linked_prices(self, crowd: Crowd) -> Iterator[tuple[float, float]]:
        """Guesses of a battery's efficiency and wear, from the last slopes.

        A battery at the margin in two periods ties their prices: one moves by its round trip times the other.
        """
        for matrix in crowd.matrices[-2:]:
            sizes = np.abs(matrix.diagonal())
            responses = np.linalg.inv(matrix + np.diag(1e-12 * sizes + 1e-16 * sizes.max() + 1e-200))
            for moved, follows in enumerate(responses / responses.diagonal()[:, None]):
                is_tied = follows > 0.5
                if np.abs(follows[~is_tied]).max(initial=0.0) < 1e-3:
                    for other in np.flatnonzero(is_tied & (np.abs(follows - 1) > 0.005)):
                        round_trip = min(follows[other], 1 / follows[other])
                        low, high = sorted((crowd.price[moved], crowd.price[other]))
                        yield from self._battery(low, high, round_trip)

    def _level_prices(self, prices: Array) -> Iterator[tuple[float, float]]:
        """Guesses of a battery's efficiency and wear, from the prices alone.

        A battery at the margin holds the price level. Two levels give its efficiency or its wear, not both.
        """
        steps = np.round(prices / self._span, 6).tolist()
        counts = Counter(steps)
        levels = [level * self._span for level, _ in groupby(step for step in steps if counts[step] > 1)]
        for low, high in map(sorted, pairwise(levels)):
            yield from self._battery(low, high, _USUAL_EFFICIENCY**2)
            if low > 0:
                yield from self._battery(low, high, low / high)

    def _battery(self, low: float, high: float, round_trip: float) -> Iterator[tuple[float, float]]:
        """The efficiency and wear, if they are likely, of a battery that just gains nothing between these prices."""
        wear = (high * round_trip - low) / (1 + round_trip)
        if round_trip > 0.5 and -1e-4 < wear / self._span < 0.25:
            yield float(np.sqrt(round_trip)), max(float(wear), 0.0)

    def _first_sizes(self, matrix: Array) -> Iterator[float]:
        """Guesses of the power of the batteries and of the grid connection.

        The first slopes grow with the squares of the units' sizes, and only batteries lie off the diagonal.
        """
        seen = _by_lag(matrix)
        size = self._view.network.bounds.demand_scale
        if len(seen) > 1 and seen[1] < 0:
            stores = (Battery(power=size, energy=h * size, start=h * size / 2) for h in _BATTERY_HOURS)
            models = np.array([self._expected(each) for each in stores])
            squares = models[:, 1:] @ seen[1:] / np.square(models[:, 1:]).sum(1)
            best = np.square(squares[:, None] * models[:, 1:] - seen[1:]).sum(1).argmin()
            seen = seen - squares[best] * models[best]
            yield size * np.sqrt(abs(squares[best]))
        mains = Grid(buy=0.0, import_max=size, export_max=size)
        yield size * np.sqrt(abs(seen[0]) / self._expected(mains)[0])

    def _expected(self, unit: Unit) -> Array:
        """The first slopes of such a unit, by lag, over several secrets."""
        spec = AgentSpec(format=FORMAT, id="", demand=0.0).with_units([unit])
        network = self._view.network
        parameters = self._view.parameters
        owner = Owner(spec, self._view.own[0].folder, network.periods, network.period_hours)
        form = owner.standard_form(network.bounds)
        periods = owner.periods
        found = []
        for draw in range(_DRAWS):
            newton = Newton(parameters)
            answer = next(NewtonAgent(newton, parameters, form, 0, bytes([draw])).answers())
            matrix = np.zeros((periods, periods))
            matrix[np.tril_indices(periods)] = answer[newton.matrix_span][: periods * (periods + 1) // 2]
            found.append(_by_lag(matrix))
        return np.asarray(np.mean(found, axis=0))


def linking_units(crowd: Crowd) -> int:
    """Count the crowd's units that link periods.

    Each battery or ramp adds 1 to the rank of the first slopes between the early periods and the late ones.
    """
    half = len(crowd.price) // 2
    sizes = np.linalg.svd(crowd.matrices[0][:half, half:], compute_uv=False)
    return int((sizes > 1e-12 * np.abs(crowd.matrices[0]).max()).sum())


def _by_lag(matrix: Array) -> Array:
    """The mean of the diagonal, and of each of the first diagonals below it."""
    return np.array([matrix.diagonal(-lag).mean() for lag in range(min(len(matrix), 24))])


def _by_votes(pairs: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """The distinct pairs of efficiency and wear, the most frequent first."""
    votes = Counter((round(efficiency, 4), float(f"{wear:.3g}")) for efficiency, wear in pairs)
    return [pair for pair, _ in votes.most_common()]
