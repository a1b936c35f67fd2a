"""The types and limits that every other package shares."""
