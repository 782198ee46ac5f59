"""What an inversion minimises: the data and their loss, the prior and its penalty, and the check of an answer."""
