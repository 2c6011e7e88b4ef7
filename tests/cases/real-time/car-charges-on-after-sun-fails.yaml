# The forecast promises 7 kW of sun for two hours, and none is measured. The two cheap hours after that hold all 14 kWh,
# so the car should wait: 14 x 0.1.
x-expect: {total_cost: 1.4}
version: 2
time: {start: "2024-06-03 10:00", timezone: Europe/Brussels, duration: 4h, step: 1h}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
devices:
  grid: {type: connection, carrier: electricity, buy_price: [0.5, 0.5, 0.1, 0.1]}
  roof: {type: pv, rated_kw: 12, available_kw: 0}
  car: {type: vehicles, max_kw: 7, sessions: [{arrive: "2024-06-03 10:00", depart: "2024-06-03 14:00", energy_kwh: 14}]}
forecast: {roof: {type: replay, values: [7, 7, 0, 0]}}
