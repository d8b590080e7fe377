"""From a model and a Q-function to an action."""
