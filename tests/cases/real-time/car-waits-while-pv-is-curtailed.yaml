# The sun gives 7 kW for two hours, unforeseen but measured, and nothing may be exported. The car is plugged in and is
# owed 14 kWh. Taking the sun is right whatever comes later: cost 0. `--controller rules` reaches it.
x-expect: {total_cost: 0.0, pv_curtailed_kwh: 0.0}
version: 2
time: {start: "2024-06-03 10:00", timezone: Europe/Brussels, duration: 4h, step: 1h}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
devices:
  grid: {type: connection, carrier: electricity, buy_price: [0.3, 0.3, 0.2, 0.2]}
  roof: {type: pv, rated_kw: 12, available_kw: [7, 7, 0, 0]}
  car: {type: vehicles, max_kw: 7, sessions: [{arrive: "2024-06-03 10:00", depart: "2024-06-03 14:00", energy_kwh: 14}]}
forecast: {roof: {type: replay, values: 0}}
