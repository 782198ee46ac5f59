"""Arcs on a sphere, stations, the axes of grids, and the tracer of bent rays."""
