"""Penalties price what should not happen: unserved or dumped energy, missed targets, and emissions."""

from hubloop.core.fields import NonNegative, Positive, Settings


class Penalties(Settings):
    """Prices per kWh for what should not happen."""

    unserved: Positive
    """For demand that was not met. Default: 100 times the highest price, and more than shedding can save."""
    dumped: NonNegative
    """For surplus that had nowhere to go. Default: 10 times the highest price."""
    shortfall: NonNegative
    """For a missed final level, and for owed energy that was not delivered. Default: 50 times the highest price."""


class EmissionRule(Settings):
    """Prices are per kg; the cap is on the whole run."""

    price: NonNegative = 0
    """The price per kg."""
    cap_kg: NonNegative | None = None
    """The most that the whole run may emit."""
    excess_price: Positive | None = None
    """The price per kg above the cap. Default: `penalties.shortfall`."""

    def price_above_cap(self, penalties: Penalties) -> float:
        """Return the price of each kg above the cap."""
        return penalties.shortfall if self.excess_price is None else self.excess_price


def emitted_key(pollutant: str) -> str:
    """Return the name of the state, and the column, that holds what a device has emitted since the run's start."""
    return f"emitted_{pollutant}_kg"
