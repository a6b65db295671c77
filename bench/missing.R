# Times lavaan's full-information fit of the columns as a path, with its test against the
# saturated model. Usage: Rscript missing.R data.csv
suppressMessages(library(lavaan))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
model <- paste(names(data)[-1], "~", names(data)[-ncol(data)], collapse = "\n")
seconds <- Inf
for (attempt in 1:2) {
  taken <- system.time(fit <- sem(model, data, missing = "ml", fixed.x = FALSE, se = "none"))
  seconds <- min(seconds, taken[["elapsed"]])
}
cat(sprintf('{"seconds": %g, "deviance": %.6f}\n', seconds, lavInspect(fit, "test")[[1]]$stat))
