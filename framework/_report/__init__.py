"""Charts and report pages."""
