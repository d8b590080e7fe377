"""A controller and what it has learnt, as C for a microcontroller."""
