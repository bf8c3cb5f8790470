"""From named, typed columns to the matrix that the estimators see, and back."""
