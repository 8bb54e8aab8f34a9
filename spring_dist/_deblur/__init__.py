"""Removing a uniform blur from a photograph. Start at `interface.py`."""
