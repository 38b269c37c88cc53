"""The problem as cvxpy objects, for constraints and costs that have no key."""

from posqp.cvxpy_model.model import CvxpyModel

__all__ = ["CvxpyModel"]
