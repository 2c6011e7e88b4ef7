"""The ways to drive a run: whole, step by step, as a Gymnasium environment, or from another mosaik world."""
