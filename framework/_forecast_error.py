"""The error that a run's forecasts turned out to have."""

from typing import Any

from hubloop._world import Loop


def forecast_errors(loop: Loop) -> dict[str, dict[str, Any]]:
    return {name: {"type": model.name} for name, model in loop.controller.site.forecasts.items()}
