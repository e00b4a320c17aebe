"""The catalogue: one game a file, each written with the public API alone."""
