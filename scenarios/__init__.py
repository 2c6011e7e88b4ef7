"""What is simulated: the schema, the readers and the bundled scenarios. Private."""

__all__: list[str] = []
