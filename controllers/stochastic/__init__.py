"""This package plans over sampled outcomes of the forecasts."""
