"""Studies answer a question from many runs. `kinds.py` lists them, and `engine.py` carries them out."""
