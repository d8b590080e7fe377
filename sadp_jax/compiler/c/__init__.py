"""From a traced program to C: `lowering` makes a `graph`, `plan` decides what to store, and `writer` writes loops."""
