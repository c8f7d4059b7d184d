"""What the algorithms share: their job, Markov chains, and the search for failure modes."""
