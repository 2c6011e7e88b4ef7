"""This package is the command line. Its commands import what they need when they run, which keeps `--help` quick."""
