"""The camera step."""
