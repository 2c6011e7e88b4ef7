"""Parameters of the built-in device kinds."""
