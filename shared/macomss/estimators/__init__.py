"""The coordinator's half of each estimator: generators that ask for sums and return parameters. No I/O."""
