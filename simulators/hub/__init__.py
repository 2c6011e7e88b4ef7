"""The hub, which balances each carrier in every step."""
