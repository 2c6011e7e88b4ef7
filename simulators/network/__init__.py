"""This package solves the power flows of the tie-line or of a user's network, in pandapower."""
