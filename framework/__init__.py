"""Closed-loop co-simulation of multi-energy microgrids."""
