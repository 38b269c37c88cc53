"""The referee for continuous inputs that are not held, under further keys: linear rows on a fine grid.

It works in doubles, so it calls an answer wrong only with a margin, and leaves close calls unjudged.
"""

from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from . import continuous
from .case import ENERGY, GRID_TARGET, doubles, unjudged, wrong
from .continuous import Referee, unbounded_as_inf
from .response import ERROR

KEYS = ("target", "u_min", "U", "x_max", "x_min", "budget")
REASONS = {"outside_range": 1, "outside_cone": 2, "bound_too_low": 3, "state_limit": 5}  # how many of KEYS
DEPTH = 1e-12  # of tf: the last interval of the grid


def floors(given, count, default):
    return np.array([-np.inf if floor is None else float(floor) for floor in given or [default] * count])


class Constraints(Referee):
    def __init__(self, case):
        super().__init__(case, case.tf)
        m, count = len(self.Q), len(self.target)
        self.u_min, self.x_min = floors(case.u_min, m, 0), floors(case.x_min, len(case.A), None)
        self.budget = unbounded_as_inf(case.budget, m)
        margin = unbounded_as_inf(case.tolerance or [0] * count, count)
        self.below = np.full(count, np.inf) if case.aim == "at_most" else margin
        self.above = np.full(count, np.inf) if case.aim == "at_least" else margin
        self.size = np.maximum(np.array(case.size, float), float(case.largest))

    def rows(self, edges, samples):
        """For each key but the bounds, G u ≤ h. Those on states are a share of the problem's size."""
        R, widths = self.reach(edges) / self.size[:, None], -np.diff(edges)
        sides = np.array([self.wanted + self.above, self.below - self.wanted]) / self.size
        rows = {"target": (np.vstack([R, -R]), sides.ravel())}
        rows["budget"] = np.kron(widths, np.eye(len(self.Q))), self.budget
        for key, sign, limit in (("x_max", 1, self.x_max), ("x_min", -1, self.x_min)):
            if np.isfinite(limit).any():
                times = self.limit_times(edges, samples)
                size = np.maximum(float(self.case.largest), np.nan_to_num(abs(limit), posinf=0))
                G = sign * self.response.effects(edges, times, rough=True) / size[:, None]
                h = sign * (limit - self.response.free(self.tf - times)) / size
                at_start = sign * (limit - doubles(self.case.x0)) / size  # no input makes a state jump
                G, h = G.reshape(-1, G.shape[2]), h.ravel()
                rows[key] = np.vstack([G, 0 * G[:1]]), np.append(h, at_start.min())
        return {key: (G[np.isfinite(h)], h[np.isfinite(h)]) for key, (G, h) in rows.items()}

    def excesses(self, edges, u):
        rows = self.rows(edges, 200)
        return {key: (G @ u.ravel() - h).max(initial=-np.inf) for key, (G, h) in rows.items()}

    def stacked(self, edges, keys):
        """All these constraints as G u ≤ h, and which rows are sides of an equality."""
        count, rows = len(edges) - 1, self.rows(edges, 60)
        eye = np.eye(count * len(self.Q))
        rows |= {"U": (eye, np.tile(self.U, count)), "u_min": (-eye, -np.tile(self.u_min, count))}
        G, h = (
            np.concatenate([rows[key][part] for key in KEYS if key in keys and key in rows])
            for part in (0, 1)
        )
        equal = np.zeros(len(h), bool)
        if "target" in keys:
            finite = np.isfinite([*self.above, *self.below])
            equal[: finite.sum()] = np.tile(self.above + self.below == 0, 2)[finite]
        return G[np.isfinite(h)], h[np.isfinite(h)], equal[np.isfinite(h)]

    def room(self, keys):
        """The most by which an input can stay clear of every inequality, while it meets the equalities."""
        edges = self.grid(DEPTH)
        G, h, equal = self.stacked(edges, keys)
        cost, bounds = np.append(np.zeros(G.shape[1]), -1), [(None, None)] * G.shape[1] + [(None, 1)]
        found = linprog(cost, sparse.csr_matrix(np.column_stack([G, ~equal])), h, bounds=bounds)
        if found.status != 0:
            return -np.inf if found.status == 2 else np.nan
        u, equalities = found.x[:-1], G[equal][: equal.sum() // 2]
        is_plain = not equal.any() or np.linalg.svd(equalities, compute_uv=False).min() > 1e-4
        between = max((over for key, over in self.excesses(edges, u).items() if key in keys), default=0)
        is_sure = is_plain and between <= 1e-8 and ERROR * (abs(G) @ abs(u)).max() < 1e-6
        return found.x[-1] if found.x[-1] < 0 or is_sure else np.nan

    def rival(self, edges, typical):
        """An input of least energy on the grid, and an energy that would pay for its residual too."""
        G, h, _ = self.stacked(edges, KEYS)
        unit = np.sqrt(typical / np.outer(-np.diff(edges), self.Q.diagonal())).ravel()
        root = np.sqrt(self.Q.diagonal())
        P = sparse.triu(
            sparse.kron(sparse.eye(len(edges) - 1), 2 * self.Q / np.outer(root, root)), format="csc"
        )
        lengths = np.maximum(abs(G * unit).max(axis=1), 1e-6)
        G, h, settings = G * unit / lengths[:, None], h / lengths, clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        cones = [clarabel.NonnegativeConeT(len(h))]
        found = clarabel.DefaultSolver(P, 0 * unit, sparse.csc_matrix(G), h, cones, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None, np.nan
        u = (np.array(found.x) * unit).reshape(-1, len(self.Q))
        residual = np.maximum(G @ found.x - h, 0) + ERROR * abs(G) @ np.abs(found.x)
        return u, self.energy(edges, u) + typical * np.abs(found.z) @ residual


def optimum_findings(referee, solution):
    edges, u = np.array(solution.time_to_go), np.array(solution.u)
    if (u < referee.u_min).any() or (u >= referee.U if referee.case.strict else u > referee.U).any():
        yield wrong("input breaks its bounds")
    excesses = referee.excesses(edges, u)
    excesses["budget"] /= max((-np.diff(edges) @ abs(u)).max(), 1e-300)
    for key, over in excesses.items():
        if over > (100 if key.startswith("x_") else 2) * GRID_TARGET:  # the states' rows are rough
            yield wrong(f"input misses its {key}", f"by {over:.3g} of its size")
    energy = referee.energy(edges, u)
    if abs(energy - solution.energy) > ENERGY * energy:
        yield wrong("energy is not the input's", f"{solution.energy} for {energy}")
    if energy == 0:
        return
    edges = referee.grid(DEPTH)
    rival, least = referee.rival(edges, energy)
    if least < energy * (1 - 2 * referee.case.energy_allowed):
        if max(referee.excesses(edges, rival).values()) <= 1e-8:
            yield wrong("energy is not the least", f"{energy} for {least}")
        else:
            yield unjudged("a cheaper input passes a limit between the referee's samples")
    elif not least <= energy * 1.01:
        yield unjudged("the referee's QP does not reach this energy", f"{energy} for {least}")


def solution_findings(case, solution):
    referee = Constraints(case)
    if solution.status == "optimal":
        yield from optimum_findings(referee, solution)
    elif solution.status == "infeasible":
        claims = {"reason does not apply": KEYS[: REASONS.get(solution.reason)]}
        if solution.conflict:
            claims["the constraints that are named do not conflict"] = solution.conflict
        for fault, keys in claims.items():
            if (room := referee.room(keys)) > 1e-3:
                yield wrong(fault, f"{solution.reason}, {solution.conflict}")
            elif not room < -1e-5:
                yield unjudged("infeasible by less than the referee can see", solution.reason)
    else:
        yield unjudged("ill posed, under constraints for which the referee has no test")


def closed_form_findings(case, found):
    """The formula knows none of the keys. So only what it breaks is beyond the plain referee."""
    plain = replace(case, x_max=None)
    for finding in continuous.closed_form_findings(plain, found):
        if not (case.u_min and finding.detail == "negative"):
            yield finding
    referee = Constraints(case)
    edges = referee.grid(DEPTH)
    R, weights = referee.reach(edges), np.kron(np.diag(-1 / np.diff(edges)), np.linalg.inv(referee.Q))
    if not found.defined or np.linalg.cond(gramian := R @ weights @ R.T) > 1e6:
        return
    u = (weights @ R.T @ np.linalg.solve(gramian, referee.wanted)).reshape(-1, len(referee.Q))
    excesses, scale = referee.excesses(edges, u), max(abs(u[: len(u) // 2]).max(), 1e-9)
    excesses["budget"] /= scale * case.tf
    excesses["u_min"] = (referee.u_min - u).max() / scale if case.u_min else -np.inf
    for name, key in (("u_min", "u_min"), ("state_limit", "x_max"), ("x_min", "x_min"), ("budget", "budget")):
        over = excesses.get(key, -np.inf)
        if over > 0.05 and name not in found.violations:
            yield wrong("closed form: a violation is overlooked", name)
        elif over < -0.05 and name in found.violations:
            # An input below order 1 may grow without limit in the last instants.
            yield (unjudged if name == "u_min" else wrong)("closed form: a violation is false", name)
