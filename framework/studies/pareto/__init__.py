"""This package finds the trade-off between cost and emissions."""
