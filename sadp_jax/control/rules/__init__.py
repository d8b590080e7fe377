"""Rules of supervision, through which the action passes on its way to the plant."""
