"""The checks of a GPU that ``xinv doctor`` runs."""
