"""Eigenpairs of a Hermitian matrix, alone or beside a mass, and the choice of the way to them."""
