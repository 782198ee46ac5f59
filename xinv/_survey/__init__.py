"""From a survey to a model with its errors: all that ``xinv invert`` does, as one call."""
