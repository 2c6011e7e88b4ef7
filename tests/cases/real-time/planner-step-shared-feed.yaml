# Both cars can be served: 10.5 kWh cost 1.05 in the cheap hour, and 2.1 at most.
x-expect: {shortfall_kwh: 0, total_cost: [1.05, 2.1]}
version: 2
time: {start: "2024-06-03 00:00", timezone: Europe/Brussels, duration: 2h, step: 15min}
penalties: {unserved: 50, dumped: 5, shortfall: 20}
controller: {step: 1h}
devices:
  grid: {type: connection, carrier: electricity, buy_price: {daily: {"00:00": 0.2, "01:00": 0.1}}}
  cars:
    type: vehicles
    max_kw: 11
    total_kw: 11
    sessions:
      - {arrive: "2024-06-03 00:00", depart: "2024-06-03 01:15", energy_kwh: 2.5}
      - {arrive: "2024-06-03 00:00", depart: "2024-06-03 02:00", energy_kwh: 8}
