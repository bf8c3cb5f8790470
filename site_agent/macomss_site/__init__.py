"""The site agent: it keeps a hospital's table, and releases only the sums that its policy allows."""
