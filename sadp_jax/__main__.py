"""`python -m sadp_jax` is the command `sadp`."""

import sys

from sadp_jax.cli import main

sys.exit(main())
