"""What an inversion minimises: the data, the prior, their terms, and the check of an answer."""
