"""What is computed from instantons: rate functions, probabilities, actions of given paths."""
