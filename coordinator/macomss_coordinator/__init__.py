"""The coordinator: it runs the rounds, adds up the shares and stores the models."""
