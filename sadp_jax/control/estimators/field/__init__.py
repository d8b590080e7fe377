"""A nonlinear vector field, learnt by sparse Bayesian regression (`docs/nonlinear.md`)."""
