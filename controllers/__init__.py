"""The decisions: planning blocks, planners and rules. Private."""

__all__: list[str] = []
