"""How results are written: as folders, as text, as tables and as commands."""
