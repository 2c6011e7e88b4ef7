"""The `network` section: the tie-line between utility and site."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._schema import Number, Positive, Settings


class Network(Settings):
    """A transformer and a cable, of pandapower's standard types, with the site at the cable's end."""

    connection: str
    transformer: str
    cable: str
    length_km: Positive
    power_factor: Annotated[Number, Field(gt=0, le=1)] = 0.95
    voltage_pu: tuple[Positive, Positive] = (0.9, 1.1)
    max_loading_percent: Positive = 100
    enforce: bool = True

    @model_validator(mode="after")
    def _band_is_ordered(self) -> Self:
        if self.voltage_pu[0] >= self.voltage_pu[1]:
            raise bad_input("is not a range", "Write the lower limit first, as in [0.9, 1.1].", key="voltage_pu")
        return self
