"""The compiled fit. Only this package knows its slots and scratch arrays."""
