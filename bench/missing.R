# Times lavaan's full-information fit of the columns as a path, with its test against the
# saturated model. Usage: Rscript missing.R data.csv standard|none, for its standard errors.
suppressMessages(library(lavaan))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
model <- paste(names(data)[-1], "~", names(data)[-ncol(data)], collapse = "\n")
seconds <- Inf
for (attempt in 1:2) {
  taken <- system.time(
    fit <- sem(model, data, missing = "ml", fixed.x = FALSE, se = arguments[2])
  )
  seconds <- min(seconds, taken[["elapsed"]])
}
cat(sprintf('{"seconds": %g, "deviance": %.6f}\n', seconds, lavInspect(fit, "test")[[1]]$stat))
