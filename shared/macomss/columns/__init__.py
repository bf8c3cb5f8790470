"""What a column is, from a site's declaration to its place in the estimators' matrix, and back."""
