"""The same three parts, set up for plants that nobody has modelled (`docs/controller.md`)."""
