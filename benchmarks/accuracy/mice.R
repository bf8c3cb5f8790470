# Usage: Rscript mice.R IN.csv OUT.csv DRAWS. Predictive mean matching, which is mice's default for numbers.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1], check.names = FALSE)
imputed <- mice::mice(table, m = as.integer(arguments[3]), method = "pmm", seed = 1, printFlag = FALSE)
write.csv(mice::complete(imputed, "long"), arguments[2], row.names = FALSE)
