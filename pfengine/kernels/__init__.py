"""Compiled loops. They take clouds as C-ordered (components, particles) arrays."""
