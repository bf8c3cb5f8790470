"""How good the fills are: the paper's experiments, multiple imputation, and real tables with hidden cells."""
