"""Physics of the built-in device kinds."""
