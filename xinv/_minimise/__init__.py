"""The methods that minimise an objective, the table that chooses among them, and the rules for the damping."""
