"""One file a method: a state, a start and a step, written once for every back end."""
