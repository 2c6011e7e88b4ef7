"""The plant as mosaik simulators."""
