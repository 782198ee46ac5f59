"""Factorisations: exact, incomplete and of low rank."""
