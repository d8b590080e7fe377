"""Estimators: from measurements to a model and its uncertainty."""
