"""Sets of sample paths: their draws, their time step, and what is counted along them."""
