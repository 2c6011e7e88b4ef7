"""This package holds the forecast models, and the simulator that issues their forecasts."""
