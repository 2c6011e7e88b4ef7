# 7 kW are paid for. The house takes them in hour 1, unforeseen but measured. The car has three more hours for its 14
# kWh, so it should pause: 2 x 7 x 0.1 + 7 x 0.12, and no demand charge.
x-expect: {total_cost: 2.24, peak_import_kw: 7}
version: 2
time: {start: "2024-06-03 10:00", timezone: Europe/Brussels, duration: 4h, step: 1h}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
devices:
  grid: {type: connection, carrier: electricity, buy_price: [0.1, 0.1, 0.12, 0.12], demand_charge: [{price: 10, paid_kw: 7}]}
  house: {type: load, carrier: electricity, demand_kw: [7, 0, 0, 0]}
  car: {type: vehicles, max_kw: 7, sessions: [{arrive: "2024-06-03 10:00", depart: "2024-06-03 14:00", energy_kwh: 14}]}
forecast: {house: {type: replay, values: 0}}
