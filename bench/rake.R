# Time survey::rake.
#   Rscript rake.R FOLDER ROWS MARGINS LEVELS TOL
# FOLDER holds `codes`, a byte for each level number, and `totals`, doubles; both go margin by
# margin. TOL is a share of the total. Prints the seconds of the rake alone and the largest weight,
# or nothing where the package is not installed.
if (!requireNamespace("survey", quietly = TRUE)) quit()
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:4])
codes <- readBin(file.path(arguments[1], "codes"), "integer", sizes[1] * sizes[2], size = 1)
totals <- matrix(readBin(file.path(arguments[1], "totals"), "double", sizes[2] * sizes[3]), sizes[3])
data <- as.data.frame(lapply(as.data.frame(matrix(codes, sizes[1])), factor))
targets <- lapply(seq_along(data), function(k) {
  setNames(data.frame(levels(data[[k]]), totals[, k]), c(names(data)[k], "Freq"))
})
design <- survey::svydesign(~1, weights = rep(1, sizes[1]), data = data)
control <- list(maxit = 1000, epsilon = as.numeric(arguments[5]))

start <- Sys.time()
raked <- survey::rake(design, lapply(names(data), reformulate), targets, control = control)
seconds <- as.numeric(Sys.time() - start, units = "secs")
cat(sprintf("%.3f %.12g\n", seconds, max(weights(raked))))
