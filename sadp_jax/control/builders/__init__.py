"""The public functions that check a user's settings and put a controller together."""
