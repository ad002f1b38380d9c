"""The latest run beside the centralized solution. This trusted tool reads every owner's folder."""

import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from dmac.operation.summary import Summary, summary_of
from dmac.studies.csv_files import write_csv
from dmac.studies.flows import Flow, flows_of
from dmac.studies.reference import Solution, solve
from dmac.studies.schedule import Schedule
from dmac.studies.sharing_check import CHECKED, SharingCheck
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.lines import Lines
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import supply_of
from dmac_agent.privacy.claims import POOR_SHARE
from dmac_agent.storage.results import Result, read_result
from dmac_agent.units import KINDS
from dmac_agent.units.base.unit import Context
from dmac_coordinator.runlog import latest_run, read_log
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.messages import Outcome

_RELATIVE = 1e-6
_NOISE_SIGMAS = 15
_COLUMNS = ("id", "unit", "kind", "index", "output", "optimum", "level", "time")


@dataclass(frozen=True)
class Verification:
    whole: WholeSystem
    results: list[Result]
    reference: Solution
    imbalance: Array
    cost: float
    flows: list[Flow]
    fault: str | None

    def summary(self) -> Summary:
        first = self.results[0]
        outcomes = [result.outcome for result in self.results if result.outcome]
        outcome = replace(outcomes[0], round_seconds=statistics.median(each.round_seconds for each in outcomes))
        errors = (np.abs(np.array(r.dispatch) - self.reference.dispatch[r.id]).max() for r in self.results)
        return summary_of(outcome, self.fault or first.message) | {
            "exit_status": int(ExitStatus.CHECK_FAILED if self.fault else ExitStatus.CONVERGED),
            "verified": self.fault is None,
            "totals": first.totals,
            "hops": outcome.rounds if first.hops is None else first.hops,
            "times": first.times,
            "period_hours": self.whole.network.period_hours,
            "demand": self.whole.demand.tolist(),
            "checked": self._checked(),
            "settlement": self.whole.network.settlement,
            "run": first.run,
            "privacy": first.privacy,
            "rule": first.rule,
            "epsilon": first.published_epsilon,
            "expected_imbalance": first.expected_imbalance,
            "dispatch": {result.id: result.dispatch for result in self.results},
            "imbalance": self.imbalance.tolist(),
            "cost": self.cost,
            "largest_error": float(max(errors)),
            "flows": {flow.name: flow.megawatts.tolist() for flow in self.flows},
            "overloaded": [flow.as_json() for flow in self.flows if flow.is_overloaded],
            "bus_prices": self.bus_prices(),
            "congestion_rent": self.congestion_rent(),
            "warnings": self._warnings(),
            "reference": {
                "price": self.reference.price.tolist(),
                "cost": self.reference.cost,
                "dispatch": {name: x.tolist() for name, x in self.reference.dispatch.items()},
            },
        }

    def bus_prices(self) -> dict[str, list[float]]:
        """The run's own prices by bus. With no grid they are by owner, and there are none with no limit either."""
        network = self.whole.network
        first = self.results[0]
        if network.grid is None:
            return {name: price for result in self.results for name, price in result.bus_prices.items()}
        if not first.bus_prices:
            return dict.fromkeys(map(str, network.grid.buses), self.schedules()[0].price)
        lines = Lines(network)
        multipliers = np.array([first.line_prices.get(name, [0.0] * network.periods) for name in lines.names])
        prices = lines.factors_at(None, network.grid.buses).T @ multipliers
        return dict(zip(map(str, network.grid.buses), prices.tolist(), strict=True))

    def congestion_rent(self) -> float:
        """What owners pay beyond what they earn, since prices differ across a full line."""
        return -sum(sum(each.earnings) for each in self.schedules()) if self.results[0].bus_prices else 0.0

    def _checked(self) -> str:
        """What was checked, in words."""
        if any(owner.spec.blur for owner in self.whole.owners):
            return "Supply meets demand, but for any noise."
        if self.whole.network.has_suppliers:
            return CHECKED
        if self.results[0].expected_imbalance:
            return "The dispatch is the cheapest for the demand that it meets, and the noise explains the imbalance."
        keeps_limits = self.flows and not any(flow.is_overloaded for flow in self.flows)
        within = ", within every line's limit" if keeps_limits else ""
        return f"The dispatch meets the demand at the lowest cost, to 1e-6{within}."

    def _warnings(self) -> list[str]:
        found = [warning for result in self.results for warning in warnings_of(result)]
        worst = float(np.abs(self.imbalance).max())
        demand = self.whole.mean_demand
        rough = self.whole.network.shown.rough
        if self.results[0].expected_imbalance and worst > POOR_SHARE * demand:
            found.append(
                f"poor dispatch: the noise left supply and demand up to {rough(worst)} apart, of a mean demand of "
                f"{rough(demand)}; use --privacy exact, which adds none"
            )
        # The run could only foresee a poor dispatch, which need not be said twice.
        subjects = {_subject(warning) for warning in found}
        found += [warning for warning in self.results[0].warnings if _subject(warning) not in subjects]
        found += self._losers()
        if not self.fault and (overloads := _overloads(self.flows)):
            found.append(overloads)
        if blurred := [owner.spec.id for owner in self.whole.owners if owner.spec.blur]:
            found.append(
                f"blur is on at {name_some(blurred)}, so the dispatch is not optimal; only its balance was checked"
            )
        return found

    def _losers(self) -> list[str]:
        """A warning for members with their own suppliers who would pay more than with no community."""
        if not self.whole.network.has_suppliers:
            return []
        losses = {}
        for schedule in self.schedules():
            result = schedule.result
            loss = (result.cost or 0.0) - sum(schedule.earnings) - sum(unit.cost for unit in result.alone)
            if round(loss, 2) > 0:
                losses[result.id] = loss
        if not losses:
            return []
        most = self.whole.network.shown.money(max(losses.values()))
        return [f"{name_some(list(losses))} would pay more under this plan than with no community, by up to {most}"]

    def schedules(self) -> list[Schedule]:
        return [Schedule(self.whole.network, *pair) for pair in zip(self.whole.owners, self.results, strict=True)]

    def write_csv(self, path: Path) -> None:
        """Write one row for each unit and period; for a block, for each of its variables."""
        rows = []
        for result in self.results:
            optimum = iter(self.reference.dispatch[result.id].tolist())
            for unit in result.units:
                for index, output in enumerate(unit.output):
                    level = unit.level[index] if unit.level else ""
                    time = result.times[index] if result.times and KINDS[unit.kind].has_periods else ""
                    rows.append([result.id, unit.name, unit.kind, index + 1, output, next(optimum), level, time])
        write_csv(path, _COLUMNS, rows, same_titles=7)


def _subject(warning: str) -> str:
    """The words before the colon, such as `poor dispatch`. A stored result keeps its warnings only as text."""
    return warning.split(":")[0]


def warnings_of(result: Result) -> list[str]:
    return [
        f"{result.id}: {unit.name} charges and discharges at once, which the convex model allows and a real one cannot"
        for unit in result.units
        if unit.charges_while_discharging
    ]


def verify(system: Path) -> Verification:
    """Check the latest run against the centralized solution.

    Raises DmacError, with the run's own status, unless the latest run converged.
    """
    whole = WholeSystem.load(system)
    results = _latest_results(system, whole)
    if whole.network.has_suppliers:
        return _verify_sharing(whole.with_options({"fee": results[0].fee}), results)
    supply = np.sum([supply_of(result.units, whole.network.periods) for result in results], axis=0)
    imbalance = supply - whole.demand
    cost = sum(result.cost or 0.0 for result in results)
    flows = flows_of(whole, {result.id: np.array(result.dispatch) for result in results})
    must_hold = [flow for flow in flows if whole.network.watched_grid or not flow.ends]
    overloads = _overloads(must_hold)
    reference = _reference(whole, must_hold)
    fault = f"not verified: {overloads}" if overloads else _fault(whole, results, reference, imbalance, cost)
    return Verification(whole, results, reference, imbalance, cost, flows, fault)


def _verify_sharing(whole: WholeSystem, results: list[Result]) -> Verification:
    check = SharingCheck(whole, results)
    flows = flows_of(whole, {result.id: np.array(result.dispatch) for result in results})
    fault = _overloads(flows) or check.fault()
    return Verification(
        whole, results, check.reference, check.imbalance, check.cost, flows, fault and f"not verified: {fault}"
    )


def _reference(whole: WholeSystem, flows: list[Flow]) -> Solution:
    try:
        return solve(whole)
    except DmacError as error:
        if error.status is ExitStatus.INFEASIBLE and (overloads := _overloads(flows)):
            raise DmacError(
                f"not verified, and no dispatch keeps within all the lines: {overloads}", ExitStatus.CHECK_FAILED
            ) from None
        raise


def _overloads(flows: list[Flow]) -> str | None:
    over = sorted((flow for flow in flows if flow.is_overloaded), key=lambda flow: -flow.loadings.max())
    if not over:
        return None
    text = "the dispatch overloads " + name_some([f"{flow.label} to {flow.loadings.max():.1%}" for flow in over])
    if all(flow.is_watched for flow in over):
        return f"{text}; if network.toml has changed since the run, run again"
    return f"{text}; to watch lines, use `dmac network refresh DIR --lines critical`, or list them under grid.watched"


class RunFailed(DmacError):
    def __init__(self, message: str, outcome: Outcome) -> None:
        super().__init__(message, outcome.code)
        self.outcome = outcome


def _latest_results(system: Path, whole: WholeSystem) -> list[Result]:
    """Each owner's result of the latest run. Raises DmacError unless all converged, on the present inputs."""
    found = {owner.spec.id: read_result(owner.folder) for owner in whole.owners}
    results = [result for result in found.values() if result]
    newest = max(results, key=lambda result: result.started, default=None)
    run = latest_run(system)
    log = read_log(system, run) if run else []
    if log:
        entry = log[-1]
        is_later = not newest or (newest.run != run and entry["time"] > newest.started)
        # Agents that outlive their launcher keep their ports from the next, and their run is still the latest.
        was_shut_out = entry.get("code") == ExitStatus.ADDRESS and newest and newest.status == "converged"
        if entry.get("status") == "failed" and is_later and not was_shut_out:
            raise DmacError(f"the latest run failed: {entry['cause']}", ExitStatus(entry["code"]))
    if newest is None:
        raise DmacError(f"{system}: no run has left a result here; start one with `dmac run`")
    for result in results:
        if result.run == newest.run and result.status != "converged":
            raise RunFailed(result.message, result.outcome or Outcome(ExitStatus.INTERRUPTED))
    if missing := [name for name, result in found.items() if not result or result.run != newest.run]:
        raise DmacError(
            f"{system}: {name_some(missing)} left no result of run {newest.run}; run again", ExitStatus.PEER_LOST
        )
    for owner, result in zip(whole.owners, results, strict=True):
        if result.inputs != owner.digest():
            raise DmacError(f"{owner.folder}: the agent's inputs have changed since the run; run again")
    return results


def _fault(whole: WholeSystem, results: list[Result], reference: Solution, imbalance: Array, cost: float) -> str | None:
    """Why the dispatch is not verified, or None if it balances and is the cheapest.

    With noise, the dispatch must still be the cheapest for the demand that it does meet.
    """
    noise = results[0].expected_imbalance
    hours = whole.network.period_hours
    power = max(float(np.abs(whole.demand).max()), whole.network.bounds.demand_scale)
    if np.abs(imbalance).max() > _RELATIVE * power + _NOISE_SIGMAS * noise:
        size = whole.network.shown.rough(np.abs(imbalance).max())
        return f"not verified: the imbalance of {size} is more than the noise explains"
    if any(owner.spec.blur for owner in whole.owners):
        return None  # A blurred agent follows a cost that only it knew.
    for owner, result in zip(whole.owners, results, strict=True):
        context = Context(owner.periods, hours, owner.folder)
        pairs = zip(owner.spec.units(), result.units, strict=True)
        cost += sum(unit.unplanned_earnings(found.output, context) for unit, found in pairs)
    best = solve(whole, imbalance) if noise else reference
    price = max(float(np.abs(best.price).sum()), abs(whole.network.bounds.price_max))
    slack = _RELATIVE * max(abs(best.cost), hours * power * price, 1e-6)
    if abs(cost - best.cost) > slack:
        return f"not verified: the cost is {cost:.9g}, and the optimum for the demand that was met is {best.cost:.9g}"
    return None
