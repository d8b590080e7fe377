"""Linear models outside a controller: their layout, their file, and conversion from other libraries."""
