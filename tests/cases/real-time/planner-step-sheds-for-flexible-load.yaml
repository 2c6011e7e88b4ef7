# The car can give way for half an hour and catch up afterwards: (7 + 8) kWh x 0.2, with nothing shed.
x-expect: {total_cost: 3.0, unserved_kwh: 0}
version: 2
time: {start: "2024-06-03 00:00", timezone: Europe/Brussels, duration: 2h, step: 30min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
controller: {step: 1h}
devices:
  grid: {type: connection, carrier: electricity, buy_price: 0.2, import_kw: 10}
  shop: {type: load, carrier: electricity, demand_kw: [2, 8, 2, 2]}
  cars: {type: vehicles, max_kw: 11, sessions: [{arrive: "2024-06-03 00:00", depart: "2024-06-03 02:00", energy_kwh: 8}]}
