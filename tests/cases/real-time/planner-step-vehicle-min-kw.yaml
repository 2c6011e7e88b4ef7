# The car needs 2 kWh in two hours from a grid without a limit: 0.2 in the cheap hour, and 0.4 at most.
x-expect: {shortfall_kwh: 0, total_cost: [0.2, 0.4]}
version: 2
time: {start: "2024-06-03 00:00", timezone: Europe/Brussels, duration: 2h, step: 15min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
controller: {step: 1h}
devices:
  grid: {type: connection, carrier: electricity, buy_price: {daily: {"00:00": 0.2, "01:00": 0.1}}}
  cars: {type: vehicles, max_kw: 11, min_kw: 4.2, sessions: [{arrive: "2024-06-03 00:00", depart: "2024-06-03 02:00", energy_kwh: 2}]}
