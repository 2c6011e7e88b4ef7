"""The `network` section states the tie-line between utility and site, or the feeder on which the devices stand."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Annotated, Any, Self

import numpy as np
import numpy.typing as npt
from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from hubloop.core.carriers import ELECTRICITY
from hubloop.core.device import Device
from hubloop.core.errors import InputError, Problem, bad_input, did_you_mean
from hubloop.core.fields import Context, Efficiency, Positive, Settings, context_of
from hubloop.core.limits import MOST_DEVICE_STEPS
from hubloop.core.timeline import Floats
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.network_checks import stricter_limits
from hubloop.scenarios.network_file import GridFile, find_bus, find_row, read_grid
from hubloop.scenarios.series.forms import NonNegativeSeries, Series
from hubloop.scenarios.shared_keys import BUS_KEY, shared_values

_LINE_KEYS = ("transformer", "cable", "length_km")
_FILE_KEYS = ("file", "bus")
_SERIES_KEYS = ("loads", "generators", "load_scaling", "generator_scaling")
_FORMS = "Give transformer, cable and length_km, or else file and bus."


def _index_or_name(value: object, *, key: str = "") -> int | str:
    if isinstance(value, Integral | str) and not isinstance(value, bool):
        return value if isinstance(value, str) else int(value)
    raise bad_input("is neither an index nor a name", "Give its index, or its name in quotes.", key=key)


IndexOrName = Annotated[int | str, PlainValidator(_index_or_name), WithJsonSchema({"type": ["integer", "string"]})]


@dataclass(frozen=True, eq=False)
class Neighbour:
    """This is a load or generator of the network's file that follows a series."""

    table: str
    index: int
    # For each step: kW as the real part and kvar as the imaginary one, with the signs of its table.
    power_kva: npt.NDArray[np.complex128]


@cache
def standard_types() -> dict[str, dict[str, Any]]:
    """Return pandapower's standard transformers and cables, each by its name."""
    from pandapower.std_types import basic_std_types

    types = basic_std_types()
    return {"transformer": types["trafo"], "cable": types["line"]}


class Network(Settings):
    """A transformer and a cable of pandapower's standard types, or a bus of a network saved by pandapower."""

    connection: str
    """The electricity connection whose exchange goes over the network. By default the only one."""
    transformer: str | None = None
    """The standard line's transformer, one of pandapower's standard types. It is fed at 1.0 pu."""
    cable: str | None = None
    """The standard line's cable from transformer to site, one of pandapower's standard types."""
    length_km: Positive | None = None
    """The length of that cable."""
    file: str | None = None
    """A network saved with `pandapower.to_json`, in place of the standard line."""
    bus: IndexOrName | None = None
    """The index or name of the bus in `file` at which a device stands unless it has a `bus` of its own."""
    power_factor: Efficiency = 0.95
    """Each bus of the site draws reactive power by this factor, also while it feeds in."""
    voltage_pu: tuple[Positive, Positive] = (0.9, 1.1)
    """The lowest and the highest voltage allowed."""
    max_loading_percent: Positive = 100
    """The highest loading allowed in every line, transformer and rated switch."""
    enforce: bool = True
    """Whether the limits bind controller, plant and optimum. If not, breaches are only reported."""
    loads: dict[IndexOrName, Series] = Field(default_factory=dict)
    """The power in kW of loads in `file`, by index or name. Each keeps its saved ratio of reactive to active power."""
    generators: dict[IndexOrName, Series] = Field(default_factory=dict)
    """The power in kW of generators in `file`: an `sgen` by index or name, or a `gen` by name."""
    load_scaling: NonNegativeSeries | None = None
    """A factor on the saved power of every load in `file` that `loads` does not name."""
    generator_scaling: NonNegativeSeries | None = None
    """A factor on the saved power of every `sgen` and `gen` in `file` that `generators` does not name."""
    _grid: GridFile | None = PrivateAttr(default=None)
    _neighbours: tuple[Neighbour, ...] = PrivateAttr(default=())
    _device_buses: dict[str, int] = PrivateAttr(default_factory=dict)

    @property
    def grid(self) -> GridFile | None:
        """Return the user's own network, which is held whole so that a worker needs no file."""
        return self._grid

    @property
    def neighbours(self) -> tuple[Neighbour, ...]:
        return self._neighbours

    @property
    def device_buses(self) -> Mapping[str, int]:
        """Return the index of the bus of each device that names one."""
        return self._device_buses

    @property
    def is_feeder(self) -> bool:
        """Return whether the power flow depends on more than the exchange, so that no two limits on that can
        keep it.
        """
        return bool(self._device_buses or self._neighbours)

    @property
    def limits_exchange(self) -> bool:
        """Return whether its limits are kept through the connection's `import_kw` and `export_kw`."""
        return self.enforce and not self.is_feeder

    def _identity(self) -> tuple[object, ...]:
        """Return all that tells this network from another, in a form that can be compared and hashed."""
        plain = tuple(value for key, value in self.__dict__.items() if key not in _SERIES_KEYS)
        series = tuple((other.table, other.index, other.power_kva.tobytes()) for other in self._neighbours)
        return plain, series, self._grid, tuple(self._device_buses.items())

    def __eq__(self, other: object) -> bool:
        """Compare by value, which pydantic's own comparison cannot do for series."""
        return isinstance(other, Network) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    @field_validator("transformer", "cable")
    @classmethod
    def _is_standard(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is not None and name not in (types := standard_types()[str(info.field_name)]):
            raise bad_input("is not a pandapower standard type", did_you_mean(name, types))
        return name

    @field_validator("voltage_pu")
    @classmethod
    def _is_a_band(cls, band: tuple[float, float]) -> tuple[float, float]:
        if band[0] >= band[1] or band[0] > 2:
            raise bad_input("is not a range per unit", "Write the lower limit first, as in [0.9, 1.1].")
        return band

    @model_validator(mode="after")
    def _has_one_form(self, info: ValidationInfo) -> Self:
        """Check that the keys give either a standard line or a file, and read the file."""
        if problems := list(self._problems()):
            raise InputError(*problems)
        if self.file is not None and self.bus is not None:
            context = context_of(info)
            self._grid = read_grid(self.file, self.bus, context)
            notes = stricter_limits(self._grid.as_saved, self.voltage_pu, self.max_loading_percent)
            context.warnings += [f"{self.file}: {note}" for note in notes]
            if self._given_series():
                self._check_size(context)
                self._neighbours = (
                    *self._followers("loads", ("load",), self.load_scaling, context),
                    *self._followers("generators", ("sgen", "gen"), self.generator_scaling, context),
                )
        return self

    def _given_series(self) -> list[str]:
        return [key for key in _SERIES_KEYS if (given := getattr(self, key)) is not None and len(given)]

    def _problems(self) -> Iterator[Problem]:
        """Yield a problem for each key that is missing from the chosen form of network, or belongs to the other."""
        is_from_file = self.file is not None or (self.bus is not None and self.cable is None)
        for key in (*_LINE_KEYS, *_FILE_KEYS):
            is_wanted, is_given = (key in _FILE_KEYS) == is_from_file, getattr(self, key) is not None
            if is_wanted != is_given:
                yield Problem("is missing" if is_wanted else "belongs to the other form of network", _FORMS, key=key)
        for key in () if is_from_file else self._given_series():
            yield Problem("needs a network of your own", "Give file and bus, or remove it.", key=key)

    def _check_size(self, context: Context) -> None:
        """Refuse a feeder whose results, which hold a series for every bus and branch, would be too large."""
        assert self._grid is not None
        count, steps = len(self._grid.as_saved.bus), context.timeline.count
        if count * steps > MOST_DEVICE_STEPS:
            message = f"{count:,} buses times {steps:,} steps is over the limit of {MOST_DEVICE_STEPS:,}"
            raise bad_input(message, "Cut out the site's feeder, shorten the run or lengthen the step.", key="file")

    def _followers(
        self, key: str, tables: tuple[str, ...], scaling: Floats | None, context: Context
    ) -> list[Neighbour]:
        """Return the elements that `key` names, and with `scaling` all the others of these tables.

        An element keeps its saved ratio of reactive to active power. One that was saved at 0 kW keeps its reactive
        power.
        """
        assert self._grid is not None
        net, noun = self._grid.as_saved, key.removesuffix("s")
        found: dict[tuple[str, int], Neighbour] = {}
        for wanted, power_kw in getattr(self, key).items():
            table = next((table for table in tables if wanted in net[table]["name"].tolist()), tables[0])
            path = key if "." in str(wanted) else f"{key}.{wanted}"
            index = find_row(net[table], wanted, noun, path, context)
            if not _is_supplied(net, table, index):
                raise bad_input(f"this {noun} is out of service or cut off", "Remove it, or connect it.", key=path)
            if (table, index) in found:
                raise bad_input(f"this {noun} is given twice", "Keep its index or its name.", key=path)
            saved_kva = _saved_kva(net, table, index)
            power_kva = power_kw * saved_kva / saved_kva.real if saved_kva.real else power_kw + saved_kva
            found[table, index] = Neighbour(table, index, power_kva)
        if scaling is None:
            return list(found.values())
        rows = [(table, index) for table in tables for index in net[table].index.tolist()]
        others = [row for row in rows if row not in found and _is_supplied(net, *row)]
        if not others:
            raise bad_input(f"the network has no {noun} for it to scale", "Remove it.", key=f"{noun}_scaling")
        return [*found.values(), *(Neighbour(*row, np.multiply(scaling, _saved_kva(net, *row))) for row in others)]


def read_network(
    section: Any,
    entries: Mapping[str, Any],
    devices: Mapping[str, Device],
    lines: list[str],
    context: Context,
    faults: Faults,
) -> Network | None:
    """Return the `network` section, with each device that names a `bus` at that bus.

    It is tied to the connection that it names, or else to the only one of the electricity connections `lines`.
    """
    keys, network = faults.section(("network",), section), None
    if isinstance(section, Mapping):
        given = keys.get("connection")
        line = (lines[0] if len(lines) == 1 else "") if given is None else faults.text(("network", "connection"), given)
        # A device with faults of its own may be the one that is meant.
        may_be_faulty = len(devices) < len(entries) and (given is None or (line in entries and line not in devices))
        if line not in lines and not may_be_faulty:
            message = "is missing" if given is None else "is not an electricity connection"
            remedy = did_you_mean(given, lines) or "Add an electricity connection, or remove `network`."
            faults.add(("network", "connection"), message, remedy)
        network = faults.validate(Network, {**keys, "connection": line}, ("network",), context)
    for name, bus in shared_values(BUS_KEY, entries, devices).items():
        if ELECTRICITY not in devices[name].carriers():
            faults.add(("devices", name, BUS_KEY), "this device exchanges no electricity", "Remove it.")
        elif keys.get("file") is None:
            faults.add(("devices", name, BUS_KEY), "needs network.file", "Give a network of your own, or remove it.")
        elif network and network.grid:
            with faults.at("devices", name):
                index = find_bus(network.grid.as_saved, _index_or_name(bus, key=BUS_KEY), context)
                if name != network.connection:
                    network._device_buses[name] = index
                elif index != network.grid.bus_index:
                    context.warnings.append(f"{name}: its bus has no effect, as the meter adds up the other devices.")
    if network and network.device_buses:
        with faults.at("network"):
            network._check_size(context)
    return network


def _is_supplied(net: Any, table: str, index: int) -> bool:
    """Return whether an element is in service, at a bus that the power flow reaches."""
    return bool(net[table].at[index, "in_service"] and net.res_bus.vm_pu.notna()[net[table].at[index, "bus"]])


def _saved_kva(net: Any, table: str, index: int) -> complex:
    """Return an element's saved power as kW + j kvar, with its `scaling` applied."""
    row = net[table].loc[index]
    return 1000 * float(row["scaling"]) * complex(row["p_mw"], 0.0 if table == "gen" else row["q_mvar"])
