"""A linear model with lags, learnt by a Kalman filter (`docs/controller.md`)."""
