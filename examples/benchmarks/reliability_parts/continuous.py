"""The referee for continuous systems: its own response, finer grids, and general LP and QP solvers.

It works in doubles, so it calls an answer wrong only with a margin, and leaves close calls unjudged.
"""

import re

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .case import ENERGY, GRID_TARGET, TARGET, Finding, doubles, unjudged, wrong
from .response import ERROR, Response, gauss, pole_radius, without_noise

REASONS = ("outside_range", "outside_cone", "bound_too_low", "state_limit")
LEAST_TIME = 1.011  # docs/continuous.md: `tf` is at most 1e-2 above a time before which nothing arrives


def unbounded_as_inf(bounds, count):
    return np.array([np.inf if top is None else float(top) for top in bounds or [None] * count])


class Referee:
    def __init__(self, case, tf):
        self.case, self.tf, self.response = case, tf, Response(case, tf)
        self.C, self.Q, self.target = doubles(case.outputs), doubles(case.Q), doubles(case.target)
        self.U, self.x_max = unbounded_as_inf(case.U, len(self.Q)), unbounded_as_inf(case.x_max, len(case.A))
        self.limited = np.flatnonzero(np.isfinite(self.x_max))
        self.limit_size = np.maximum(float(case.largest), abs(self.x_max[self.limited]))
        self.drift = self.C @ self.response.free(np.array([tf]))[0]
        self.wanted = self.target - self.drift
        self.miss_allowed = TARGET if case.intervals else GRID_TARGET

    def grid(self, depth=1e-24, finer_than=None):
        """Edges as time to go: the problem's own, or a fine grid that is graded toward both ends."""
        if self.case.intervals:
            return np.linspace(self.tf, 0, self.case.intervals + 1)
        shares = [np.linspace(0, 1, 121), np.geomspace(1e-6, 0.1, 50), np.geomspace(depth, 1e-7, 40)]
        edges = self.tf * np.concatenate([*shares, 1 - np.geomspace(1e-5, 5e-3, 8)])
        if finer_than is not None:
            edges = np.concatenate([edges, finer_than, (finer_than[1:] + finer_than[:-1]) / 2])
        edges = np.unique(np.minimum(edges, self.tf))[::-1]
        return edges[np.append(True, edges[1:] < edges[:-1] * (1 - 1e-6))]

    def reach(self, edges):
        effects = self.response.effects(edges, np.zeros(1))[0]
        return without_noise(self.C @ effects, abs(self.C) @ abs(effects))

    def energy(self, edges, u):
        return np.einsum("k,ki,ij,kj->", -np.diff(edges), u, self.Q, u)

    def limit_times(self, edges, count):
        """Times to go at which x_max is looked at."""
        if self.case.intervals:
            return edges[1:]
        inside = np.concatenate([edges[1:], (edges[1:] + edges[:-1]) / 2])
        early = self.tf * (1 - np.geomspace(1e-6, 1, count // 2))
        return np.unique([0, *np.sort(inside)[:: max(1, len(inside) // count)], *early])

    def limit_rows(self, edges, times):
        """G u ≤ h, with each row as a share of the problem's size."""
        G = self.response.effects(edges, times, rough=not self.case.intervals)[:, self.limited]
        h = (self.x_max - self.response.free(self.tf - times))[:, self.limited]
        return (G / self.limit_size[:, None]).reshape(-1, G.shape[2]), (h / self.limit_size).ravel()

    def overshoot(self, edges, u):
        """How far the states surely pass x_max at the worst time found, as a share of the problem's size."""
        if not len(self.limited):
            return -np.inf
        times = self.limit_times(edges, 300)
        G, h = self.limit_rows(edges, times)
        x, error = self.response.state(edges, u, times[np.argmax(G @ u.ravel() - h) // len(self.limited)])
        return ((x - error - self.x_max)[self.limited] / self.limit_size).max()

    def cheapest(self, edges, typical):
        """An input of least energy on the grid, and an energy that would pay for its residual too.

        x_max is imposed at samples only, so the caller must look at the overshoot.
        """
        R, widths, m = self.reach(edges), -np.diff(edges), len(self.Q)
        size = abs(self.target) + abs(self.drift) + abs(R).sum(axis=1) * self.typical_input(typical)
        size[size == 0] = 1
        R, wanted = R / size[:, None], self.wanted / size
        scale = np.maximum(np.sqrt(np.outer(widths, self.Q.diagonal()) / typical).ravel(), abs(R).max(axis=0))
        mix = whitening(R / scale)
        unscale, upper = sparse.diags(1 / scale), np.tile(self.U, len(widths))
        P = sparse.triu(
            unscale @ sparse.kron(sparse.diags(widths), 2 * self.Q / typical) @ unscale, format="csc"
        )
        eye, capped = sparse.eye(len(scale), format="csr"), np.isfinite(upper)
        rows = [sparse.csr_matrix(mix @ (R / scale)), -eye, eye[capped]]
        sides = [mix @ wanted, np.zeros(len(scale)), (upper * scale)[capped]]
        G, h = np.zeros((0, len(scale))), np.zeros(0)
        if len(self.limited):
            G, h = self.limit_rows(edges, self.limit_times(edges, 100))
        settings, imposed = clarabel.DefaultSettings(), np.zeros(len(h), bool)
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        while True:
            matrix = sparse.vstack([*rows, sparse.csr_matrix(G[imposed] / scale)], format="csc")
            cones = [clarabel.ZeroConeT(len(mix)), clarabel.NonnegativeConeT(matrix.shape[0] - len(mix))]
            side = np.concatenate([*sides, h[imposed]])
            found = clarabel.DefaultSolver(P, np.zeros(len(scale)), matrix, side, cones, settings).solve()
            if str(found.status) not in ("Solved", "AlmostSolved"):
                return None, np.nan
            u = np.clip(np.array(found.x) / scale, 0, upper)
            passed = (G @ u > h + 1e-9) & ~imposed
            if not passed.any():
                break
            imposed |= passed
        residual = abs(R @ u - wanted) + ERROR * (abs(R) @ u + abs(wanted))
        if residual.max() > 1e-7:
            return None, np.nan
        price = typical * abs(np.array(found.z[: len(mix)]) @ mix) @ residual
        return u.reshape(-1, m), self.energy(edges, u.reshape(-1, m)) + price

    def typical_input(self, energy):
        return np.sqrt(energy / self.tf / self.Q.diagonal().max())

    def reachability(self, reason, factor=1.0, *, around=False):
        """How the target fares under the constraints that this reason speaks of, with U × `factor`.

        "missed" is by a margin, "met" is to rounding, and "unclear" is between them. If `around` is set,
        "surrounded" says that targets on every side are met too, so that this one surely is.
        """
        edges = self.grid(1e-100)
        R, count = self.reach(edges), len(edges) - 1
        # An unbounded input could still use an effect that has faded below rounding.
        by_input = R.reshape(len(R), count, -1)
        faded = ((by_input[:, 0] == 0) & by_input.any(axis=1)).any()
        upper = np.tile(self.U * factor if reason in REASONS[2:] else np.full(len(self.U), np.inf), count)
        size = abs(self.target) + abs(self.drift)
        natural = abs(self.C) @ self.response.units
        size = np.maximum(size, 1e-3 * (size / natural).max() * natural)
        if not size.any():
            return "met"
        R, wanted = R / size[:, None], self.wanted / size
        if (~R.any(axis=1) & (abs(wanted) > 1e-6)).any():
            return "missed"
        G, h = np.zeros((0, len(upper))), np.zeros(0)
        if reason == "state_limit" and len(self.limited):
            G, h = self.limit_rows(edges, self.limit_times(edges, 40))
        scale = np.maximum(abs(R).max(axis=0), abs(G).max(axis=0, initial=0))
        scale[scale == 0] = 1
        R, G, upper = R / scale, G / scale, upper * scale
        mix = whitening(R)
        mix /= max(np.linalg.norm(mix @ wanted), 1e-3)
        lower = np.full(len(upper), -np.inf if reason == "outside_range" else 0.0)

        def miss(goal):
            """The least miss, and how much of the goal the referee's own error could account for."""
            if reason == "outside_range":
                u = np.linalg.lstsq(R, goal, rcond=1e-13)[0]
                least = abs(mix @ (R @ u - goal)).max()
            else:
                matrix = np.vstack([mix @ R, -mix @ R, G])
                found = linprog(
                    np.append(np.zeros(len(upper)), 1),
                    np.column_stack([matrix, -np.ones(len(matrix))]),
                    np.concatenate([mix @ goal, -mix @ goal, h]),
                    bounds=np.column_stack([np.append(lower, 0), np.append(upper, np.inf)]),
                    options={"presolve": False},
                )
                if found.status != 0:
                    return np.nan, np.nan
                u, least = found.x[:-1], found.fun
            return least, ERROR * (abs(mix) @ abs(R) @ abs(u)).max()

        # A grid leaves inputs out, so a miss on it must be large before it speaks of all inputs.
        least, margin = miss(wanted)[0], 1e-6 if self.case.intervals else 2e-4
        if reason == "outside_range":
            margin = 1e-6
        if least > margin and not (faded and np.isinf(upper).any()):
            return "missed"
        if not least <= 1e-8:
            return "unclear"
        moves = 1e-4 * np.linalg.inv(mix).T
        if not around or (len(h) and not self.case.intervals):  # x_max is only sampled
            return "met"
        surrounded = all(sum(miss(wanted + move)) <= 1e-6 for move in (*moves, *-moves))
        return "surrounded" if surrounded else "met"


def whitening(R):
    """An invertible mixing that brings R's rows near to orthonormal, without magnifying rounding much."""
    left, values, _ = np.linalg.svd(R @ R.T)
    return left.T / np.sqrt(np.maximum(values, 1e-8 * max(values[0], 1e-30)))[:, None]


def optimum_findings(referee, solution):
    edges, u = np.array(solution.time_to_go), np.array(solution.u)
    if (u < 0).any() or (u >= referee.U if referee.case.strict else u > referee.U).any():
        yield wrong("input breaks its bounds")
    x, error = referee.response.state(edges, u)
    miss, error = abs(referee.C @ x - referee.target), abs(referee.C) @ error
    allowed = referee.miss_allowed * doubles(referee.case.size)
    if (miss > allowed + error).any():
        yield wrong("input misses its target", f"ends at {referee.C @ x} for {referee.target}")
        return
    if (miss + error > allowed).any():
        yield unjudged("the miss is within the referee's own error")
    overshoot = referee.overshoot(edges, u)
    if overshoot > referee.miss_allowed:
        yield wrong("input misses its state_limit", f"by {overshoot:.3g} of the problem's size")
        return
    energy = referee.energy(edges, u)
    if abs(energy - solution.energy) > ENERGY * energy:
        yield wrong("energy is not the input's", f"{solution.energy} for {energy}")
    if energy == 0:
        return
    edges = referee.grid(finer_than=edges)
    rival, least = referee.cheapest(edges, energy)
    if least < energy * (1 - 1.1 * referee.case.energy_allowed):
        x, _ = referee.response.state(edges, rival)
        if (abs(referee.C @ x - referee.target) > allowed).any():
            yield unjudged("a cheaper input misses the target")
        elif referee.overshoot(edges, rival) <= 1e-8:
            yield wrong("energy is not the least", f"{energy} for {least}")
        else:
            yield unjudged("a cheaper input passes x_max between the referee's samples")
    elif not least <= energy * (1 + 10 * referee.case.energy_allowed):
        yield unjudged("the referee's QP does not reach this energy", f"{energy} for {least}")


def infeasible_findings(referee, solution):
    reason = "bound_too_low" if solution.reason == "touches_bound" else solution.reason
    held = referee.case.intervals
    found = referee.reachability(reason, around=True)
    if found == "surrounded":
        yield wrong("reason does not apply", solution.reason)
    elif found != "missed":
        yield unjudged("infeasible by less than the referee can see", solution.reason)
    if getattr(solution, "first_reason", None) is False:
        yield Finding("undecided", "whether the reason is the first", reason)
    elif reason != REASONS[0]:
        earlier = REASONS[REASONS.index(reason) - 1]
        found = referee.reachability(earlier)
        if found == "missed" and held and earlier != REASONS[0]:
            yield wrong("reason is not the first that applies", f"{reason}, but {earlier}")
        elif found != "met":  # sharper inputs than the grid's, or weaker directions than doubles hold, may do
            yield unjudged("the reason may not be the first", f"{reason}, or {earlier}")
    if solution.bound_needed is not None:
        needed, step = solution.bound_needed, 1e-4 if held else 2e-3
        if referee.reachability(reason, needed * (1 - step), around=True) == "surrounded":
            yield wrong("bound_needed is more than enough", str(needed))
        found = referee.reachability(reason, needed * (1 + step))
        if found == "missed" and held:
            yield wrong("bound_needed is not enough", str(needed))
        elif found != "met":
            yield unjudged("bound_needed is not enough on the referee's grid", str(needed))


def ill_posed_findings(referee):
    """The mark of it is a pulse: however fine the grid, its last instants do a fixed part of the work."""
    case = referee.case
    if case.intervals or np.isfinite(referee.U).all() or min(referee.response.alpha) > 0.5:
        yield wrong("ill posed, though the Gramian is finite or the inputs are bounded")
        return
    edges = referee.grid(1e-30)
    R = referee.reach(edges)
    typical = referee.tf * referee.Q.max() * (abs(referee.wanted).max() / abs(R).sum(axis=1).max()) ** 2
    u, _ = referee.cheapest(edges, typical)
    if u is None:
        yield unjudged("ill posed, but the referee finds no input")
        return
    late = u * (edges[:-1] < 1e-16 * referee.tf)[:, None]
    if not (abs(R) @ late.ravel() > 1e-3 * abs(R) @ u.ravel()).any():
        yield unjudged("ill posed, but the referee finds no pulse")


def solution_findings(case, solution, tf=None):
    referee = Referee(case, tf or case.tf)
    if solution.status == "optimal":
        yield from optimum_findings(referee, solution)
    elif solution.status == "infeasible":
        yield from infeasible_findings(referee, solution)
    else:
        yield from ill_posed_findings(referee)


def gramian_terms(referee):
    """Weights w and kernels K with W = Σ w K Q⁻¹ Kᵀ: sums over the intervals, or quadrature in log time."""
    if referee.case.intervals:
        widths = -np.diff(referee.grid())
        R = referee.reach(referee.grid()).reshape(len(referee.C), len(widths), -1)
        return widths, R.transpose(1, 0, 2) / widths[:, None, None]
    panels = [0, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 22, 30, 45, 70, 110, 160, 230]
    logs, weights = gauss(panels, 10)
    times = referee.tf * np.exp(-logs)
    kernel = referee.response.kernel(times)
    # The contour's rounding is a share of this, which outgrows an entry that falls to 0 with the time.
    terms = abs(kernel) + abs(referee.response.step(times)) / times[:, None, None]
    return weights * times, without_noise(referee.C @ kernel, abs(referee.C) @ terms)


def closed_form_findings(case, found):
    referee = Referee(case, case.tf)
    weights, K = gramian_terms(referee)
    gains = K @ np.linalg.inv(referee.Q)
    terms = np.einsum("t,tij,tkj->tik", weights, gains, K)
    W = terms.sum(axis=0)
    if not case.intervals and (terms[-10:].sum(axis=0).diagonal() > 1e-3 * W.diagonal()).any():
        if found.defined:
            yield wrong("closed form: wrongly defined or undefined", "the Gramian diverges")
        return
    root = np.sqrt(W.diagonal())
    if not root.all() or K.shape[0] * K.shape[2] < len(W):
        if found.defined:
            yield wrong("closed form: wrongly defined or undefined", "the Gramian is singular")
        return
    condition = np.linalg.cond(W / np.outer(root, root))
    if condition > 1e8:
        if found.defined or condition < 1e14:
            yield unjudged("closed form: the Gramian is too near singular for the referee")
        return
    if not found.defined:
        yield wrong(
            "closed form: wrongly defined or undefined", f"the Gramian's condition is {condition:.3g}"
        )
        return
    inverse = np.linalg.inv(W / np.outer(root, root)) / np.outer(root, root)
    multiplier = inverse @ referee.wanted
    play = abs(inverse) @ (1e-10 * (abs(referee.target) + abs(referee.drift) + abs(W) @ abs(multiplier)))
    energy = multiplier @ referee.wanted
    if abs(found.energy - energy) > referee.case.energy_allowed * energy + play @ abs(W) @ (
        abs(multiplier) + play
    ):
        yield wrong("closed form: energy", f"{found.energy} for {energy}")
    u, doubt = multiplier @ gains, play @ abs(gains)
    doubt += 1e-14 * abs(u @ referee.Q) @ abs(np.linalg.inv(referee.Q))  # the terms of Q⁻¹z may cancel
    if case.intervals:
        doubt += ERROR * abs(multiplier) @ abs(gains).max(axis=0)
    certain = {"negative": (u < -doubt).any(), "bound": (u > referee.U + doubt).any()}
    possible = {"negative": (u < doubt).any(), "bound": (u > 0.99 * referee.U - doubt).any()}
    if len(referee.limited):
        edges = referee.grid()
        means = (multiplier @ referee.reach(edges)).reshape(-1, len(referee.Q)) / -np.diff(edges)[:, None]
        overshoot = referee.overshoot(edges, means @ np.linalg.inv(referee.Q))
        margin = 1e-6 if case.intervals else 2e-2
        certain["state_limit"], possible["state_limit"] = overshoot > margin, overshoot > -margin
    for name, is_certain in certain.items():
        if is_certain and name not in found.violations:
            yield wrong("closed form: a violation is overlooked", name)
        elif name in found.violations and not possible[name] and case.intervals:
            yield wrong("closed form: a violation is false", name)
        elif name in found.violations and not is_certain:
            yield unjudged("closed form: the referee does not see a violation", name)


def first_arrival(case, longest):
    """A time up to `longest` at which the target is surely reached, else None; and whether any came close.

    A target is out of reach at t if some direction y has y·d(t) > ∫ U max(0, y·K). There are one or two
    outputs, so the directions can be scanned.
    """
    response, C = Response(case, longest), doubles(case.outputs)
    samples = 500 + int(50 * longest * np.linalg.eigvals(response.A).imag.max())
    times = longest * np.unique([*np.geomspace(1e-8, 1, 100), *np.linspace(0, 1, min(samples, 5000))[1:]])
    pieces = np.diff(C @ response.step(times), axis=0, prepend=0) * doubles(case.U)
    wanted = doubles(case.target) - response.free(times) @ C.T
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    directions = (
        np.array([[1.0], [-1.0]]) if len(C) == 1 else np.column_stack([np.cos(angles), np.sin(angles)])
    )
    directions = directions @ whitening(np.hstack(pieces))
    reach = np.maximum(directions @ pieces, 0).sum(axis=2).cumsum(axis=0)
    gaps = wanted @ directions.T - reach
    noise = 1e-8 * abs(directions) @ doubles(case.size)
    if len(C) == 1:  # too high at one time and too low at another, it is met in between
        passed = (np.minimum.accumulate(gaps) < -noise).all(axis=1)
        if passed.any():
            return times[passed.argmax()], True
    margins = (gaps - noise).max(axis=1)
    best = times[margins.argmin()]
    if margins.min() < 0 and Referee(case, best).reachability("bound_too_low", around=True) == "surrounded":
        return best, True
    return None, margins.min() < 0 or samples > 5000


def horizon_findings(case, horizon):
    if horizon.status == "found":
        if case.hopeless or (horizon.tf == 0 and any(case.outputs @ case.x0 != case.target)):
            yield wrong("a least time at which the target is not reached", str(horizon.tf))
            return
        if horizon.tf == 0:
            return
        yield from solution_findings(case, horizon.solution, horizon.tf)
        longest = horizon.tf / LEAST_TIME
    else:
        longest = min(30, 4 / max(pole_radius(doubles(case.A), doubles(case.alpha)), 1e-3))
    if horizon.status == "not_within_limit":
        yield Finding("undecided", "least time: not_within_limit", horizon.message)
        claim = re.search(r"arrives before (\d+(\.\d+)?(e[+-]?\d+)?)", horizon.message)
        longest = min(longest, float(claim[1]) / LEAST_TIME) if claim else 0
    if case.hopeless or not longest:
        return
    arrival, close = first_arrival(case, longest)
    if arrival:
        yield wrong("a horizon that works is passed over", f"{arrival} does. {horizon.message}")
    elif horizon.status == "never":
        yield unjudged("never: true of the horizons tried, but the referee has no proof for all")
    elif close and horizon.status == "found":
        yield unjudged("an earlier time comes too close to call")
