# Each local day's energy must stay the same, and each day has one price, so shifting gains nothing: 6 kWh x 0.1 + 6 kWh
# x 0.4.
x-expect: {total_cost: 3.0, shortfall_kwh: 0}
version: 2
time: {start: "2024-06-03 22:30", timezone: Europe/Brussels, duration: 3h, step: 30min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
controller: {step: 1h}
devices:
  grid: {type: connection, carrier: electricity, buy_price: {daily: {"00:00": 0.4, "12:00": 0.1}}}
  shop: {type: load, carrier: electricity, demand_kw: 4, shift: {share: 0.3}}
