"""This package turns numbers, patterns, files and weather into series with one value a step."""
