"""The Lanczos and Golub-Kahan processes, and what they tell of a spectrum."""
