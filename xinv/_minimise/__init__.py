"""The methods that minimise an objective, the choice among them, and the rules for the damping."""
