"""The one loop, and all that it is assembled from. Start with `loop.py`."""
