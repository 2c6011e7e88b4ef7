"""This private package says what is simulated: it holds the schema, the readers and the bundled scenarios."""

__all__: list[str] = []
