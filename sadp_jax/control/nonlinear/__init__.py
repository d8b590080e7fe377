"""The nonlinear controller: a learnt vector field, the Riccati critic at the goal, and iterative LQR."""
