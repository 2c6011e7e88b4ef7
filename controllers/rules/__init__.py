"""This package holds the rule-based baseline, which uses no solver."""
