"""Balance MuJoCo's inverted pendulum in the very first episode. Needs the mujoco extra."""

import sadp_jax as sadp

agent, episodes = sadp.run_gym("InvertedPendulum-v5", offset=False)
print(f"steps upright: {episodes[0].steps}")
