"""Learn the dynamics, the reward and the end of an episode from a store of past steps, with no ranges given."""
