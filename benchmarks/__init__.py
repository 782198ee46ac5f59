"""xinv beside its peers."""
