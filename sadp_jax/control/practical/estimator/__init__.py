"""From measurements to a model and its uncertainty."""
