# Nothing is uncertain. The fuse allows 11 kW, an oven takes 8 kW from 10:30 to 11:00, and the car has until 12:00 for 7
# kWh. At best it is full by 11:00: (7 + 4) x 0.1. At worst it is throttled to 3 kW beside the oven, and 2 kWh cost 0.2
# instead.
x-expect: {unserved_kwh: 0.0, total_cost: [1.1, 1.3]}
version: 2
time: {start: "2024-06-03 10:00", timezone: Europe/Brussels, duration: 2h, step: 15min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
devices:
  grid: {type: connection, carrier: electricity, buy_price: {daily: {"10:00": 0.1, "11:00": 0.2}}, import_kw: 11}
  oven: {type: load, carrier: electricity, demand_kw: [0, 0, 8, 8, 0, 0, 0, 0]}
  car: {type: vehicles, max_kw: 11, sessions: [{arrive: "2024-06-03 10:00", depart: "2024-06-03 12:00", energy_kwh: 7}]}
controller: {step: 1h}
