"""Figures, written as PNG without pyplot and without changing any global setting of matplotlib."""
