"""From a Problem to its rows and bounds."""
