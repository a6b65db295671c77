# Time spatialreg::spautolm on one square map with four neighbours and one mean.
#   Rscript car.R FILE SIDE
# FILE holds the map as doubles. Prints the seconds of the fit alone, lambda and the log-likelihood,
# or nothing where the package is not installed.
if (!requireNamespace("spatialreg", quietly = TRUE)) quit()
arguments <- commandArgs(trailingOnly = TRUE)
side <- as.integer(arguments[2])
y <- readBin(arguments[1], "double", side^2)
cell <- matrix(seq_len(side^2), side)
framed <- cbind(NA, rbind(NA, cell, NA), NA)
inner <- 1 + seq_len(side)
near <- cbind(
  c(framed[inner, inner - 1]), c(framed[inner - 1, inner]),
  c(framed[inner + 1, inner]), c(framed[inner, inner + 1])
)
neighbours <- lapply(seq_along(y), function(v) near[v, !is.na(near[v, ])])
neighbours <- structure(neighbours, class = "nb", region.id = seq_along(y), sym = TRUE)
weights <- spdep::nb2listw(neighbours, style = "B")

start <- Sys.time()
fit <- spatialreg::spautolm(
  y ~ 1, listw = weights, family = "CAR", method = "Matrix_J", interval = c(-0.25, 0.25)
)
seconds <- as.numeric(Sys.time() - start, units = "secs")
cat(sprintf("%.3f %.12g %.12g\n", seconds, fit$lambda, fit$LL))
