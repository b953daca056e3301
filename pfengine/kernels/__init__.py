"""Loops compiled by Numba. They take particles as C-ordered (components, particles) arrays.

A kernel that begins with `start, stop` works on that range of particles, so that threads can share
it (see blocks.py). A "block kernel" is a model's transition or likelihood with one of the two fixed
signatures in steps.py. It returns 0, or the number of a fault.
"""
