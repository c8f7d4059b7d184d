"""What is known of θ: the kinds of parameter, their box, and a constraint on it."""
