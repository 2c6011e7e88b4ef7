# Nothing is uncertain. Two cars share 11 kW and need 5.5 kWh each by 11:00; the second comes at 10:30. Charging the
# first in the first half hour serves both: 11 x 0.2. `rules` reaches it.
x-expect: {total_cost: 2.2, shortfall_kwh: 0.0}
version: 2
time: {start: "2024-06-03 10:00", timezone: Europe/Brussels, duration: 2h, step: 15min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
devices:
  grid: {type: connection, carrier: electricity, buy_price: 0.2}
  cars:
    type: vehicles
    max_kw: 11
    total_kw: 11
    sessions:
      - {arrive: "2024-06-03 10:00", depart: "2024-06-03 11:00", energy_kwh: 5.5}
      - {arrive: "2024-06-03 10:30", depart: "2024-06-03 11:00", energy_kwh: 5.5}
controller: {step: 1h}
