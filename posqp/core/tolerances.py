"""Every tolerance that a promise rests on. All are relative."""

# The unit roundoff of doubles, with room for the second-order terms that error bounds leave out.
ROUNDOFF = 1.2e-16

# The promises of `optimal`: the energy against the true optimum, and the miss of each target row.
ENERGY = 1e-6
TARGET = 1e-8

# However large a row's terms are, it is never missed by more than this share of the problem's largest number.
VISIBLE = 1e-6

# The same promises for a continuous system whose grid posqp refines.
REFINED_ENERGY = 1e-4
REFINED_TARGET = 1e-6

# The promises of `nearest`, beside the target's length: its distance, and how far below it the bound may lie.
DISTANCE = 1e-6
DISTANCE_GAP = 1e-3

# Data this close count as equal: a bound met this closely is touched, a target missed by no more is reached.
TIE = 1e-12

# A row's scale counts every input as at least this share of the largest, where data are only known
# to rounding. Otherwise a row whose inputs should all be zero would have no scale.
IDLE_SHARE = 1e-4

# Where a response is known only to rounding, a direction this much weaker than the others is that rounding.
NOISE = 1e-11
