"""Seeded random problems, in families that each press on one weak spot."""

from functools import partial

import numpy as np
from flint import fmpq

from .case import Case, Pencil, doubles, exact, identity, zeros
from .exact_qp import solved
from .response import Response, pole_radius
from .rows import simulate

SHAPES = ("dense", "sparse", "monomial", "triangular", "growing", "repeated", "signed", "cancelling")
TARGETS = ("inside", "inside", "face", "corner", "beyond", "arbitrary", "arbitrary", "arbitrary")
NUDGES = (0, 0, 1e-15, 1e-13, 3e-12, 1e-11, 2e-10, 1e-8, 1e-6)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def powers_of_ten(rng, span, count):
    return np.array([fmpq(10) ** int(k) for k in rng.integers(-span, span + 1, count)])


def matrices(rng, n, m, shape):
    A, B = rng.integers(0, 10, (n, n)), rng.integers(0, 10, (n, m))
    if shape == "sparse":
        A, B = A * (rng.random((n, n)) < 0.4) * 2, B * (rng.random((n, m)) < 0.6)
    if shape == "monomial":
        A, B = (A + 1) * np.roll(np.eye(n, dtype=int), 1, 0) * n, (B + 1) * np.eye(n, m, dtype=int)
    if shape == "triangular":
        A, B = np.tril(A) * 2, B * (rng.random((n, m)) < 0.7)
    if shape == "repeated":
        A[-1], B[-1], B[:, -1] = A[0], B[0], B[:, 0]
    if shape == "signed":
        A, B = (A - 4) * 2, B - 3
    if shape == "cancelling":  # large entries that do nothing to a state whose entries are all equal
        large = np.outer(rng.integers(1, 4, n), np.eye(n, dtype=int)[0] - np.eye(n, dtype=int)[-1])
        A = np.eye(n, dtype=int) * A[0, 0] * n + large * pick(rng, (20, 100, 1000))
        B[:, 0] = B[0, 0] + 1
    B[0, 0] += not B.any()
    return exact(A) * fmpq(4 if shape == "growing" else 1, 10 * ((n + 1) // 2)), exact(B) / 5


def weight(rng, m, may_be_near_singular):
    if m == 1 or rng.random() < 0.7:
        return identity(m) * powers_of_ten(rng, pick(rng, (0, 2)), m)
    if may_be_near_singular and rng.random() < 0.3:
        signs = exact(rng.choice([-1, 1], m))
        return np.outer(signs, signs) + identity(m) / 10 ** int(rng.integers(3, 13))
    root = rng.integers(-2, 3, (m, m))
    return exact(root @ root.T + np.eye(m, dtype=int))


def pencil_for(rng, n, m, rounded):
    index = int(rng.integers(1, 3))
    size = n + index

    def unimodular():
        return exact(np.tril(rng.integers(-1, 2, (size, size)), -1) + np.eye(size, dtype=int))

    T = unimodular() if rng.random() < 0.3 else identity(size)
    mixing = np.eye(size) + rng.uniform(-0.9, 0.9, (size, size)) / size if rounded else unimodular()
    B = -exact(rng.integers(0, 4, (index, m)) * (rng.random() < 0.8))
    return Pencil(exact(np.eye(index, k=1, dtype=int)), B, T, solved(T, identity(size)), mixing, rounded)


def pose(rng, case, aim):
    """Everything but the system and the target. Bounds are near 1."""
    states, m = len(case.A) + case.index, case.B.shape[1]
    case.Q, case.strict = weight(rng, m, case.kind != "continuous"), bool(rng.random() < 0.5)
    case.x0 = exact(rng.integers(0, 4, states) * (rng.random() < 0.35)) / pick(rng, (1, 10))
    if states > 1 and rng.random() < 0.35:
        C = rng.integers(-1 if rng.random() < 0.3 else 0, 3, (rng.integers(1, min(states, 3)), states))
        C[~C.any(axis=1), 0] = 1
        case.C = exact(C)
    if aim in ("corner", "beyond") or rng.random() < 0.5:
        case.U = [pick(rng, (fmpq(1), fmpq(1), fmpq(7, 10), fmpq(5, 2))) for _ in range(m)]
        if m > 1 and aim == "arbitrary" and rng.random() < 0.3:
            case.U[0] = None if case.strict else fmpq(0)


def planted_input(rng, case, count, aim):
    u = exact(rng.integers(1, 10, (count, case.B.shape[1]))) / 10
    if aim == "face":
        u = u * (rng.random(u.shape) < 0.3)
    if aim == "corner":
        u = exact((rng.random(u.shape) < pick(rng, (0.4, 1))).astype(int))
    if aim == "beyond":
        u = u * 3
    return u * np.array([top or 1 for top in case.U]) if case.U else u


def arbitrary_target(rng, case):
    target = rng.integers(1, 30, len(case.outputs)) * (rng.random(len(case.outputs)) < 0.9)
    target[0] += not (target.any() or any(case.x0))
    return exact(target) / 10


def change_units(rng, case, span):
    """The same problem with each state, each input and the energy in units of its own."""
    states, inputs = powers_of_ten(rng, span, len(case.A)), powers_of_ten(rng, span, len(case.Q))
    case.A, case.B = case.A * states[:, None] / states, case.B * states[:, None] / inputs
    case.x0, case.units = case.x0 * states, states
    case.Q = case.Q * powers_of_ten(rng, span, 1) / np.outer(inputs, inputs)
    if case.C is None:
        case.target = case.target * states
    else:
        case.C = case.C / states
    units_of = dict.fromkeys(("U", "u_min", "rate", "budget"), inputs) | {"x_max": states, "x_min": states}
    if case.C is None:
        units_of["tolerance"] = states
    for name, units in units_of.items():
        if getattr(case, name):
            pairs = zip(getattr(case, name), units, strict=True)
            setattr(case, name, [None if top is None else top * unit for top, unit in pairs])


def discrete(
    rng,
    kind="discrete",
    *,
    shapes=SHAPES,
    steps=(1, 9),
    limits=0.15,
    near=False,
    rounded=False,
    span=0,
    states=4,
):
    long = steps[1] > 20
    n, m = 1 + int(rng.integers(3 if long or kind == "descriptor" else states)), pick(rng, (1, 1, 2, 2, 3))
    shape, aim = pick(rng, shapes), pick(rng, ("face", "corner", "inside") if near else TARGETS)
    case = Case(kind, *matrices(rng, n, 1 if long else m, shape), label=f"{shape}, {aim}")
    case.steps = int(rng.integers(*steps))
    if kind == "fractional":
        case.alpha = exact(np.broadcast_to(rng.integers(2, 11, pick(rng, (1, n))), n)) / 10
        case.A = case.A - identity(n) * case.alpha
    if kind == "descriptor":
        case.pencil, case.start = pencil_for(rng, n, m, rounded), pick(rng, ("slow", "full"))
    pose(rng, case, aim)
    if shape == "cancelling" and not case.pencil:
        case.x0 = zeros(n) + case.x0[0]
    x = simulate(case, planted_input(rng, case, case.steps + case.index, aim), case.x0)
    case.target = case.outputs @ x[-1]
    if aim != "arbitrary":
        case.x0 = x[0]
    if aim == "arbitrary" or not fmpq(1, 10**30) < abs(case.target).max() < 10**60:
        case.target = arbitrary_target(rng, case)
    if rng.random() < limits and abs(x).max() < 10**60:
        tops = x[1:].max(axis=0) * pick(rng, (1,) if near else (fmpq(9, 10), 1, fmpq(21, 20)))
        if aim == "arbitrary" and case.C is None:
            tops = case.target * pick(rng, (1, fmpq(11, 10), 2))
        case.x_max = [top if i == 0 or rng.random() < 0.6 else None for i, top in enumerate(tops)]
    if near:
        nudges = pick(rng, NUDGES) * rng.integers(-1, 2, len(case.target))
        case.target = exact(doubles(case.target) * (1 + nudges))
    elif long or rng.random() < 0.3:
        case.target = case.target if rounded else exact(doubles(case.target))
    if span:
        change_units(rng, case, pick(rng, (span // 10, span)))
    return case


def any_discrete(rng, **options):
    return discrete(rng, pick(rng, ("discrete", "discrete", "fractional")), **options)


def held_back(rng):
    """A growing state that the inputs must pull down, and that they can at best hold, or just not."""
    rate, gain = pick(rng, (fmpq(3, 2), fmpq(2), fmpq(3))), pick(rng, (fmpq(1), fmpq(3, 10)))
    case = Case("discrete", exact([[rate]]), exact([[-gain]]), Q=identity(1), U=[fmpq(1)], label="held back")
    case.x0 = exact([gain / (rate - 1) * pick(rng, (1, 1, fmpq(9, 10), fmpq(999, 1000), fmpq(11, 10)))])
    case.target, case.steps = case.x0 * pick(rng, (0, fmpq(1, 2), 2)), int(rng.integers(10, 60))
    case.strict = bool(rng.random() < 0.5)
    return case


def switched_off(rng):
    """An input with U = 0, whose share in the closed form is tiny until growth magnifies it."""
    A, B = exact(np.diag([pick(rng, (2, 5, 10)), 0.5])), exact([[1, 0, 0.001], [0, 1, 0]])
    case = Case("discrete", A, B, Q=identity(3), x0=zeros(2), strict=False, label="switched off")
    case.target, case.steps = exact([pick(rng, (-1, 1)), 1]), int(rng.integers(15, 30))
    case.U = [fmpq(0), fmpq(5), fmpq(5)]
    return case


def cancelling_output(rng):
    """Two equal states, however large, cancel in the output and leave a third."""
    large, rate = fmpq(10) ** pick(rng, (10, 30, 100)), pick(rng, (fmpq(1, 2), fmpq(9, 10)))
    B, C = exact([[large], [large], [1]]), exact([[1, -1, 1]])
    case = Case("discrete", identity(3) * rate, B, C=C, Q=identity(1), x0=zeros(3), label="cancelling output")
    case.target, case.U, case.steps = arbitrary_target(rng, case), [fmpq(1)], pick(rng, (30, 100, 500))
    if case.steps > 100:  # no input is on its bound, which keeps the referee quick
        case.target = case.target / 10
    return case


def long_horizon(rng):
    special = pick(rng, (held_back,) * 3 + (switched_off, cancelling_output) + (None,) * 15)
    return special(rng) if special else discrete(rng, steps=(20, 61), limits=0.05)


def extreme_numbers(rng):
    """Entries of unrelated sizes, so that products overflow, underflow and cancel."""
    case = discrete(rng, steps=(1, 6), states=2)
    span = pick(rng, (8, 30, 90))
    for name in pick(rng, (("A", "x0"), ("B",), ("B", "target"), ("A", "B", "x0", "target"))):
        values = getattr(case, name)
        setattr(case, name, values * powers_of_ten(rng, span, values.size).reshape(values.shape))
    if rng.random() < 0.5:
        end = simulate(case, planted_input(rng, case, case.steps, "inside"), case.x0)[-1]
        if all(not entry or fmpq(1, 10**250) < abs(entry) < 10**250 for entry in case.outputs @ end):
            case.target = exact(doubles(case.outputs @ end))
    return case


def near_ties(rng):
    if rng.random() < 0.8:
        return any_discrete(rng, near=True, limits=0.35)
    # The target lies on its own limit, or a little to either side.
    case = any_discrete(rng, shapes=("dense", "monomial", "triangular"), states=2, limits=0)
    if case.C is None:
        case.x_max = list(case.target)
        case.target = exact(doubles(case.target) * (1 + pick(rng, (*NUDGES, 2e-16)) * pick(rng, (1, 1, -1))))
    return case


def fewest_steps(rng):
    kind = pick(rng, ("discrete", "discrete", "fractional", "descriptor"))
    case = discrete(rng, kind, steps=(2, 7), span=30 if kind == "discrete" and rng.random() < 0.3 else 0)
    case.steps = None
    return case


def continuous_system(rng, n, m, tf, low):
    shape = pick(rng, ("dense", "sparse", "triangular", "growing", "signed", "decoupled", "stiff"))
    orders = (0.2, 0.3, 0.4, 0.5, 0.55, 0.7, 0.9) if low else (0.6, 0.7, 0.8, 0.9, 1, 1, 1, 1)
    alpha = np.broadcast_to(rng.choice(orders, pick(rng, (1, 1, n))), n)
    A, B = matrices(rng, n, m, "triangular" if shape == "stiff" else shape)
    if shape == "decoupled":
        A, B = A * identity(n), identity(n)
    if shape == "stiff":
        rates = np.array([pick(rng, (1, 30, 1000)) for _ in range(n)], dtype=object)
        A = (A - A * identity(n)) * rates - identity(n) * rates
    elif shape != "growing":
        A = A - identity(n) * pick(rng, (1, 2))
    while pole_radius(doubles(A), alpha) * tf > 4 and (shape == "growing" or any(alpha < 1)):
        A = A / 2  # within the reach of the referee's contour
    return Case("continuous", A, B, exact(alpha), label=shape)


def continuous(rng, *, low=False, held=False, limits=0.1, span=0, states=(1, 2, 2, 2, 3)):
    tf, aim = pick(rng, (0.2, 1.0, 1.0, 3.0, 10.0)), pick(rng, ("inside", "inside", "beyond", *TARGETS[-3:]))
    case = continuous_system(rng, pick(rng, states), pick(rng, (1, 2)), tf, low)
    case.tf, case.label = tf, f"{case.label}, {aim}"
    case.intervals = int(rng.integers(1, 13)) if held else None
    pose(rng, case, aim)
    response, edges = Response(case, tf), np.linspace(tf, 0, (case.intervals or 4) + 1)
    u = doubles(planted_input(rng, case, len(edges) - 1, aim))
    x = np.array([response.state(edges, u, to_go)[0] for to_go in edges[1:]])
    case.target = exact([float(f"{entry:.6g}") for entry in doubles(case.outputs) @ x[-1]])
    if aim == "arbitrary" or abs(case.target).max() < fmpq(1, 10**6):
        case.target = arbitrary_target(rng, case)
        if case.C is None and any(case.B[:, 0]) and rng.random() < 0.15:
            case.target, case.label = case.B[:, 0].copy(), f"{case.label}, along B"  # it may take an impulse
    if rng.random() < limits:
        tops = np.maximum(abs(x).max(axis=0), doubles(case.x0))
        if case.C is None:
            tops = np.maximum(tops * (aim != "arbitrary"), doubles(case.target))
        tops = exact([float(f"{max(top, 0.01) * pick(rng, (1.02, 1.2, 2)):.3g}") for top in tops])
        case.x_max = list(tops)
    if span:
        change_units(rng, case, span)
    return case


def low_orders(rng):
    if rng.random() < 0.7:
        return continuous(rng, low=True, limits=0)
    # Orders on both sides of 1/2, each with its own input, so that pulses serve one state and not the other.
    alpha = exact([pick(rng, (0.55, 0.6, 0.8)), pick(rng, (0.2, 0.3, 0.4, 0.5))])
    A = exact([[-1, 0], [pick(rng, (0, 0, 0.5)), -1]])
    case = Case("continuous", A, identity(2), alpha, Q=identity(2), x0=zeros(2), tf=1.0, label="mixed orders")
    case.target, case.U = (
        arbitrary_target(rng, case),
        pick(rng, (None, None, [None, fmpq(5)], [fmpq(5), None])),
    )
    return case


def fast_transient(rng):
    """The start drains through a second state, whose brief peak is near its limit."""
    rate = pick(rng, (30, 300, 3000))
    A = exact([[-rate, 0], [rate, -rate]])
    case = Case("continuous", A, exact([[1], [0]]), exact([1, 1]), C=exact([[1, 0]]), label="fast transient")
    case.x0, case.Q, case.tf = exact([1, 0]), identity(1), pick(rng, (1.0, 10.0))
    case.target, case.x_max = exact([pick(rng, (0.1, 0.5))]), [fmpq(2), fmpq(int(rng.integers(30, 42)), 100)]
    return case


def continuous_limits(rng):
    return fast_transient(rng) if rng.random() < 0.2 else continuous(rng, limits=1, states=(1, 2, 2))


def least_time(rng):
    style = pick(rng, ("general",) * 8 + ("oscillator", "oscillator", "oscillator", "level", "decay"))
    if style == "general":
        case = continuous(rng, limits=0, states=(1, 2))
        case.tf, case.U = None, [top or fmpq(1) for top in case.U or [None] * len(case.Q)]
        return case
    if style == "oscillator":  # arrival comes and goes
        speed, damping = pick(rng, (1, 2, 5)), pick(rng, (0, 0, -0.01))
        A = exact([[damping, speed], [-speed, damping]])
        case = Case("continuous", A, exact([[0], [1]]), exact([1, 1]), C=exact([[1, 0]]), x0=exact([0, 1]))
        case.target, case.U = (
            exact([pick(rng, (0.5, 0.98, 0.9995, 1.01))]),
            [fmpq(1, pick(rng, (100, 10**5)))],
        )
    else:  # x stays below U/rate from rest, and above 0 from 1
        rate = pick(rng, (fmpq(1, 2), fmpq(1), fmpq(4)))
        case = Case("continuous", exact([[-rate]]), identity(1), exact([1]), U=[fmpq(1)], hopeless=True)
        case.x0, case.target = (zeros(1), exact([1 / rate])) if style == "level" else (exact([1]), zeros(1))
    case.Q, case.label = identity(1), style
    return case


# Each family with its share of 100 problems. The cheap ones weigh most.
FAMILIES = {
    "discrete": (14, discrete),
    "fractional": (10, partial(discrete, kind="fractional")),
    "descriptor": (8, partial(discrete, kind="descriptor", steps=(1, 6))),
    "rounded-descriptor": (5, partial(discrete, kind="descriptor", steps=(1, 6), rounded=True)),
    "state-limits": (7, partial(any_discrete, limits=1)),
    "near-ties": (12, near_ties),
    "extreme-numbers": (6, extreme_numbers),
    "extreme-units": (7, partial(any_discrete, span=60)),
    "cancelling": (5, partial(discrete, shapes=("cancelling", "signed"), steps=(4, 18))),
    "long-horizon": (4, long_horizon),
    "fewest-steps": (6, fewest_steps),
    "held-inputs": (5, lambda rng: continuous(rng, held=True, low=rng.random() < 0.4, limits=0.2)),
    "continuous": (4, lambda rng: continuous(rng, limits=0, span=pick(rng, (0, 0, 20)))),
    "low-orders": (3, low_orders),
    "continuous-limits": (2, continuous_limits),
    "least-time": (2, least_time),
}
