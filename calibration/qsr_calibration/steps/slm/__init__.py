"""The SLM step."""
