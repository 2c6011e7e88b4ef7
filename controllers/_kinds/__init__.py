"""Planning blocks of the built-in device kinds."""
