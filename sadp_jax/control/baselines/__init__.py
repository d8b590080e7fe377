"""Controllers that learn nothing, to compare with and to fall back on."""
