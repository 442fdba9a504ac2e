"""The paper's Monte Carlo figures."""
