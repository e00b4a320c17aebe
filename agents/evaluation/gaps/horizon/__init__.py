"""Nash gaps where there is a horizon. ``schedule`` makes it a series of stationary problems."""
