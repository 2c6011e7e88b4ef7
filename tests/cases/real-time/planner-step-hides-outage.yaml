# The outage is announced, and the battery can be charged for it: (3 x 2 kWh + 2 kWh / 0.8) x 0.2.
x-expect: {unserved_kwh: 0, total_cost: [1.7, 2.0]}
version: 2
time: {start: "2024-06-03 00:00", timezone: Europe/Brussels, duration: 2h, step: 30min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
controller: {step: 1h}
devices:
  grid: {type: connection, carrier: electricity, buy_price: 0.2, outages: [{start: "2024-06-03 01:00", duration: 30min}]}
  shop: {type: load, carrier: electricity, demand_kw: 4}
  battery: {type: storage, carrier: electricity, max_kwh: 10, initial_kwh: 0, charge_efficiency: 0.8}
