# PV covers the first two hours, and its 10 kWh to spare go into the battery. The last two hours need 40 kWh more:
# the battery gives 10, takes 10 from the grid at 0.2 for the dear hour, and so 30 kWh are bought at 0.2, for 6.0.
version: 1
name: sample
currency: EUR
time: {start: "2024-06-03 10:00", timezone: Europe/Brussels, step: 1h, duration: 4h}
devices:
  grid:
    type: connection
    carrier: electricity
    buy_price: {daily: {"00:00": 0.2, "13:00": 0.5}}
    emissions: {co2: 0.4}
  roof: {type: pv, rated_kw: 40, available_kw: {file: pv.csv, column: kw}}
  house: {type: load, carrier: electricity, demand_kw: 20}
  battery: {type: storage, carrier: electricity, max_kwh: 20, initial_kwh: 0, charge_kw: 20, discharge_kw: 20}
forecast:
  roof: {type: noisy, sigma: 0.1}
network: {connection: grid, transformer: 0.25 MVA 20/0.4 kV, cable: NAYY 4x150 SE, length_km: 0.2}
