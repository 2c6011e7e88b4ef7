"""This package controls one storage by stochastic dynamic programming."""
