"""What every layer needs: errors, limits, tolerances, the user's numbers and labels, and the deadline."""
