"""The built-in forecast models."""

import numpy as np

from hubloop.scenarios import _schema
from hubloop.scenarios._schema import NonNegative, Share
from hubloop.scenarios._series import NonNegativeSeries
from hubloop.scenarios._timeline import Floats
from hubloop.simulators._forecaster import Forecaster


class Replay(Forecaster):
    """A recorded forecast."""

    class Settings(_schema.Settings):
        values: NonNegativeSeries

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        return np.asarray(self.settings.values[first:end])


class Noisy(Forecaster):
    """The truth, with an error that is correlated from hour to hour."""

    class Settings(_schema.Settings):
        sigma: NonNegative = 0.12
        correlation: Share = 0.85

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        truth, rho = self.target.truth, self.settings.correlation**self.target.timeline.step_h
        rated_kw = getattr(self.target.device, "rated_kw", None)
        errors = self.rng.standard_normal(end - first)
        for step in range(1, end - first):
            errors[step] = rho * errors[step - 1] + np.sqrt(1 - rho**2) * errors[step]
        forecast = truth[first:end] + errors * self.settings.sigma * (rated_kw or truth.mean())
        return np.where(truth[first:end] > 0, forecast.clip(0, rated_kw), 0.0)


FORECASTERS: dict[str, type[Forecaster]] = {"noisy": Noisy, "replay": Replay}
