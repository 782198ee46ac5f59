"""Protocols, results, input checks, the choice of back end, and the one solve loop."""
