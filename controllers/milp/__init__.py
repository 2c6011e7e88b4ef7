"""This package turns the devices' planning blocks into a mixed-integer linear program (MILP), and solves it.

Stating a problem:

1. `formulation` gathers the devices' blocks, with a balance for each carrier. `reserve` and `feeder_rows` add to it.
2. `time_grid` says which of the plant's steps a plan tells apart.
3. `program` turns the formulation over a time grid into the arrays of `problem`, and reads set-points from a solution.
   It gets its matrices from `compiler`.

Solving it. Start at `solver`, which tries the cheapest means first:

- `backends` calls GLOP, SCIP and HiGHS, and `decomposition` solves the LP of a long run in pieces.
- `branching` is a small branch and bound on the warm LP, and `pieces` settles the rules of each day apart.
- `mixed_integer` hands the rest to a MILP solver and checks the answer. It gets its limits from `big_m`, and a
  formulation for on/off units from `commitment_counts`.

`export` writes a problem as a file, and `envelope` is the MILP behind p-efficient profiles.
"""
