"""Many trials of a whole system under the totals rule. Masks cancel, so totals are plain sums here."""

import numpy as np

from dmac.studies.simulation.batch import offsets
from dmac.studies.simulation.fleet import Fleet, PortFleet, simulated_draw
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.newton import Newton
from dmac_agent.algorithms.totals.newton_agent import NewtonAgent
from dmac_agent.algorithms.totals.price_search import PriceSearch
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.algorithms.totals.splitting import Iterate, Splitting
from dmac_agent.arrays import Array
from dmac_agent.privacy.blur import blurred
from dmac_protocol.errors import ExitStatus


class TotalsBatch:
    """Trials of the totals rule, played a total at a time.

    Arrays are agents × periods × trials. After `advance`, `totals` holds each running trial's latest total.
    """

    def __init__(self, whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator) -> None:
        lines = self._lines = parameters.lines
        fleet = PortFleet if lines and whole.network.watched_grid else Fleet
        self.fleet = fleet(whole, parameters, trials, rng)
        self._rng = rng
        if lines:
            demands = [(owner.spec.id, owner.spec.demand_by_bus(owner.periods)) for owner in whole.owners]
            loads = sum(
                lines.factors_at(name, list(demand)) @ np.array(list(demand.values())) for name, demand in demands
            )
            self._base = (lines.factors @ self.fleet.origin[..., 0] - loads).reshape(-1, 1).repeat(trials, 1)
        else:
            demand = np.array([owner.demand for owner in whole.owners])[:, :, None]
            self._base = (self.fleet.origin - demand + offsets(whole.network, parameters.account, trials, rng)).sum(0)
        self._whole = whole
        self._parameters = parameters
        specs = [owner.spec for owner in whole.owners]
        self._holds = {
            "linked": any(spec.links_periods for spec in specs),
            "not quadratic": not all(spec.is_quadratic for spec in specs),
        }

        # The state of each trial.
        self.searches = [TotalsSearch(parameters) for _ in range(trials)]
        self.round = 0
        self.rounds = np.zeros(trials, int)
        self.verdicts: list[ExitStatus | None] = [None] * trials
        self.price = np.zeros((parameters.periods, trials))
        self.totals: dict[int, list[float] | Array] = {}

        # Private draws, kept so that the audit can hand attackers their own.
        self.normals: dict[int, list[Array]] = {}
        """The standard Gaussian draws behind each step's jitter, kept for the trials that have a list here."""
        self.secrets: dict[int, bytes] = {}
        """Behind each agent's start in the latest Newton search."""

        # The agents' side of the price search, of splitting and of Newton steps.
        self._answers: list[Array] = []
        self._iterates: dict[int, Iterate] = {}
        self._agents: dict[int, list[NewtonAgent]] = {}

    @property
    def method_names(self) -> list[str | None]:
        return [search.method.name if search.method else None for search in self.searches]

    def advance(self) -> None:
        methods = {trial: self.searches[trial].method for trial in np.flatnonzero(self.fleet.active).tolist()}
        self.totals = {}
        searches = {trial: each for trial, each in methods.items() if isinstance(each, PriceSearch)}
        if searches:
            self.totals |= self._ask_prices(searches)
        splittings = {trial: each for trial, each in methods.items() if isinstance(each, Splitting)}
        if splittings:
            self.totals |= self._split(splittings)
        for trial, method in methods.items():
            if isinstance(method, Newton):
                self.totals[trial] = self._newton_total(trial, method)
            elif method is None:
                self.totals[trial] = [float(self._holds[self.searches[trial].question])]
        self.round += 1
        for trial, total in self.totals.items():
            self.searches[trial].take(total)
            if self.searches[trial].verdict is not None:
                self._end(trial)

    def _ask_prices(self, searches: dict[int, PriceSearch]) -> dict[int, list[float]]:
        prices = np.zeros((2, *self.price.shape))
        for trial, search in searches.items():
            prices[:, :, trial] = np.reshape(search.query, (2, -1))
        self._answers += [self.fleet.respond(np.broadcast_to(side, self.fleet.supply.shape), 0.0) for side in prices]
        totals = np.concatenate([answer.sum(0) + self._base for answer in self._answers[-2:]]).T.tolist()
        return {trial: totals[trial] for trial in searches}

    def _split(self, splittings: dict[int, Splitting]) -> dict[int, list[float]]:
        prices = np.zeros(self.fleet.supply.shape)
        penalties = np.ones(len(self.rounds))
        lines = self._lines
        shape = prices.shape[:2]
        steps = {trial: each.step.at(lines.basis if lines else None) for trial, each in splittings.items()}
        for trial, step in steps.items():
            if trial not in self._iterates:
                self._iterates[trial] = Iterate(shape, step)
            normal = self._rng.standard_normal(shape)
            self.normals.get(trial, []).append(normal)
            prices[:, :, trial] = self._iterates[trial].aim(step, normal)
            penalties[trial] = step.penalty
        supply = self.fleet.respond(prices, penalties)
        totals = {}
        for trial, step in steps.items():
            own = supply[:, :, trial].copy()
            centred, squares = self._iterates[trial].report(step, own)
            if lines:
                flows = lines.factors @ own
                centred = lines.basis @ centred
            else:
                flows = own.sum(0)
                centred = centred.sum(0)
            totals[trial] = [*(flows.ravel() + self._base[:, trial]).tolist(), *centred.ravel().tolist(), *squares]
        return totals

    def _newton_total(self, trial: int, newton: Newton) -> Array:
        if trial not in self._agents:
            self._agents[trial] = [self._newton_agent(newton, node) for node in range(len(self._whole.owners))]
        agents = self._agents[trial]
        sums = np.zeros(len(newton.units))
        for agent in agents:
            for answer in agent.answers():
                sums += answer
        if newton.trial_change is None:
            sums[: len(self._base)] += self._base[:, trial]
        return newton.completed(np.append(sums, np.any([agent.vetoes() for agent in agents], axis=0)))

    def _newton_agent(self, newton: Newton, node: int) -> NewtonAgent:
        owner = self._whole.owners[node]
        bounds = self._whole.network.bounds
        form = blurred(owner, bounds, False, simulated_draw(self._rng)).standard_form(bounds)
        secret = self.secrets[node] = self._rng.bytes(32)
        return NewtonAgent(newton, self._parameters, form, node, secret)

    def _end(self, trial: int) -> None:
        method = self.searches[trial].method
        verdict = self.searches[trial].verdict
        self.fleet.active[trial] = False
        self.verdicts[trial] = verdict
        self.rounds[trial] = self.round
        if method is None or verdict is not ExitStatus.CONVERGED:
            return
        self.price[:, trial] = method.price
        if isinstance(method, Newton):
            agents = self._agents.pop(trial)
            self.fleet.adopt(trial, np.array([each.supply for each in agents]), [each.values() for each in agents])
        if isinstance(method, PriceSearch):
            blend = method.blend(lambda answer, period: self._answers[answer][:, period, trial])
            self.fleet.settle(trial, method.price, np.array(blend).T)
