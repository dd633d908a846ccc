"""The field theory on a grid, as pure functions."""
