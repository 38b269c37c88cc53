"""The problems and referees of reliability.py. None of this imports posqp: it only reads its results."""
