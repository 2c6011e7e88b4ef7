# Five homes behind one meter with a demand charge, in September. Power is in kW, energy in kWh, prices per kWh.
#
# Measured loads have spikes that no forecast foresees, and one of them can set the month's peak.
# Loads, PV and energy prices: real, see SOURCES.md. The shared battery and the demand charge are made up.
# The file reaches from 1 August to 26 November 2016. Its stamps are local clock time, for which UTC stands in.
version: 2
name: block
description: Five homes with measured loads, PV and a shared battery behind a demand charge, in September
currency: USD

time: {start: "2016-09-01 00:00", timezone: UTC, duration: 30d, step: 1h}

devices:
  grid:
    type: connection
    carrier: electricity
    export_kw: 50
    buy_price: {file: block.csv, column: price}
    demand_charge: 15                  # per kW of the month's highest import
  roofs:
    type: pv
    rated_kw: 21
    available_kw: {file: block.csv, column: pv_kw}
  homes:
    type: load
    carrier: electricity
    demand_kw: {file: block.csv, column: load_kw}
  battery: {type: storage, carrier: electricity, max_kwh: 32, initial_kwh: 16, final_kwh: 0, charge_kw: 16,
            discharge_kw: 16, charge_efficiency: 0.92, discharge_efficiency: 0.92}

controller: {type: mpc}                # or {type: sdp}

forecast:                              # the mean of the 14 days before, corrected by the last error
  roofs: {type: history, correct: true}
  homes: {type: history, correct: true}
