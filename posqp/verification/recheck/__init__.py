"""A saved result, checked again from its own problem and certificate."""
