"""Searches for a long stack on the learnt model."""
