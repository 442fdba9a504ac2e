"""The paper's theory: quantum and classical bounds for ideal measurements."""
