"""The `macomss` command: the one place that knows both the coordinator and the site agent."""
