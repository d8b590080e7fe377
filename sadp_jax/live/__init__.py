"""Run a controller in real time on equipment: `sadp live` and `sadp watch`."""
