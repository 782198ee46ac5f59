"""`solve`, `lstsq` and `prepare`: the choice of a method by its predicted cost."""
