"""Inversion in one call: weighting, the damping path, choice rules, and the outer loops."""
