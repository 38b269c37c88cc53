"""Commented problem files to start from. Each one solves as it stands."""

from posqp.core.version import FORMAT
from posqp.systems import system_class

_SYSTEMS = {
    "discrete": """\
# x[k+1] = A x[k] + B u[k]
A = [[0, 3], [2, 0]]
B = [[0], [1]]
# A_delayed = { 2 = [[0.1, 0], [0, 0]] }   # adds this matrix times x[k-2]; B_delayed and x_past go with it

xf = [1, 1]           # the target
steps = 4             # leave out for the fewest steps
""",
    "fractional": """\
# Δ^alpha x[k+1] = A x[k] + B u[k]
A = [[0.1, 0], [0.2, 0.3]]
B = [[1, 0], [0, 1]]
alpha = 0.5           # one order in (0, 1], or one for each state

xf = [1, 1]           # the target
steps = 4             # leave out for the fewest steps
""",
    "descriptor": """\
# E x[k+1] = A x[k] + B u[k]
E = [[1, 0], [0, 0]]
A = [[0.5, 0], [0, -1]]
B = [[1, 0], [0, 1]]
# alpha = 0.5         # puts Δ^alpha x[k+1] in place of x[k+1]

xf = [1, 1]           # the target
steps = 4             # leave out for the fewest steps
# start = "slow"      # pin only the dynamic part of x[0]; "full" pins all of it
""",
    "continuous": """\
# D^alpha x = A x + B u. For a netlist, write circuit = "net.cir" in place of A and B.
A = [[-1, 0], [0.5, -2]]
B = [[1, 0], [0, 1]]
# E = [[2, 0], [1, 2]]  # a mass matrix, on the left side
# alpha = 0.8         # one order in (0, 1], or one for each state; 1 if left out

xf = [0.5, 0.5]       # the target
tf = 1                # the horizon
# intervals = 50      # hold the input on equal intervals; leave out for the continuous optimum
""",
}

_FRAME = """\
# The input of least energy that takes the state from x0 to the target, with 0 <= u < U.
# Run it with: posqp compare FILE
# A number may be text such as "1/3". A matrix may be text too: "[0 3; 2 0]", or a path
# such as "A.csv", "model.mat:A" or "book.xlsx:Sheet1!B2:C3".
format = {format}
kind = "{kind}"

{system}
Q = 1                 # the weight: a number, a diagonal, or a matrix
U = 2                 # the bound: a number, one for each input, or a row for each step; leave out for none
# strict = false      # allow u = U
# x0 = [0, 0]         # the start
# x_max = [5, inf]    # an upper limit on each state
# x_min = [0, -inf]   # a lower one
# u_min = -1          # a lower bound other than 0, shaped like U; -inf allows any sign
# tolerance = 0.01    # by how much each entry of the target may be missed
# aim = "at_least"    # let the state pass the target; "at_most" lets it fall short
# rate = 0.5          # the most by which an input changes from one step to the next
# budget = 3          # the most that the sum, or the integral, of each input may be
# normalize = true    # divide A by 1 + its spectral radius, as is usual for networks
# state_names = ["first", "second"]

# To steer only the output C x, give these in place of xf:
# C = [[1, 1]]
# yf = [1]
"""


def template(kind: str) -> str:
    return _FRAME.format(format=FORMAT, kind=system_class(kind).kind, system=_SYSTEMS[kind])
