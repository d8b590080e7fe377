"""The controller: an estimator, a critic and an actor, joined by one step. Arrays in, arrays out."""
