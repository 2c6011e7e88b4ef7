# A vehicle that stays beyond its stated departure is charged at once: 15 kWh x 0.2 by 03:00.
x-expect: {total_cost: 3.0, shortfall_kwh: 0}
version: 2
time: {start: "2024-06-03 00:00", timezone: Europe/Brussels, duration: 6h, step: 1h}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
controller: {type: day-ahead}
devices:
  grid: {type: connection, carrier: electricity, buy_price: 0.2}
  cars: {type: vehicles, max_kw: 5, sessions: [{arrive: "2024-06-03 00:00", depart: "2024-06-03 06:00", stated_depart: "2024-06-03 01:00", energy_kwh: 15}]}
