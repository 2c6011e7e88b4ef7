"""This package checks users' plug-ins against the contract, and holds the templates for new ones."""
