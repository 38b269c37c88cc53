"""The constrained optimum: solvers that propose, and proofs that decide."""
