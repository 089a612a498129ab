"""One run: its start, its steps and its end."""
