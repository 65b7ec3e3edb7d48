"""Time, randomness and threads, passed in so that a simulator can replace them."""
