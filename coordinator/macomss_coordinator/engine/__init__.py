"""Runs in progress. Each has a thread, so its maths never holds up a request."""
