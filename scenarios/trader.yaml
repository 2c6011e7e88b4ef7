# A solar park with a battery, which sells on a day-ahead market. Power is in kW, energy in kWh, prices per kWh.
#
# Each noon it commits its export for every hour of the next day, and it pays for each kWh by which it then misses.
# PV: real weather. Its forecast and all prices are made up, for June to August 2023; see SOURCES.md.
version: 2
name: trader
description: Solar park with a battery on a day-ahead market, in a July week
currency: EUR

time: {start: "2023-07-01 00:00", timezone: America/New_York, duration: 7d, step: 1h}

devices:
  grid:
    type: connection
    carrier: electricity
    import_kw: 250
    export_kw: 1000
    buy_price: &day_ahead {file: trader_market.csv, column: price}
    sell_price: *day_ahead
    commit_by: "12:00"
    short_price: {file: trader_market.csv, column: short}
    long_price: {file: trader_market.csv, column: long}
  park:
    type: pv
    rated_kw: 1000
    available_kw: {file: weather.csv, column: pv, scale: 1000}
  battery: {type: storage, carrier: electricity, max_kwh: 500, initial_kwh: 250, charge_kw: 250, discharge_kw: 250,
            charge_efficiency: 0.95, discharge_efficiency: 0.95, wear_price: 0.01}

controller: {type: mpc}    # or {type: stochastic}, which hedges its bids

forecast:
  # The forecast of the very days that the prices come from. `sigma` tells `stochastic` how far to trust it.
  park: {type: replay, values: {file: trader_market.csv, column: pv_forecast, scale: 1000}, sigma: 0.09, nowcast: 1}

penalties: {unserved: 10, dumped: 1, shortfall: 1}
