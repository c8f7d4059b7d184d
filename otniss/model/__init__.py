"""From an event to a limit state, and the calls to the model behind it."""
