# Times R's searches for a graph. Debian: r-cran-glasso r-cran-qgraph libopenblas0-pthread.
# Usage: Rscript search.R glasso|EBICglasso|ggmModSelect CORRELATION.bin ROWS PENALTY THRESHOLD
# The file holds the matrix as doubles, and the precision or the network is written over it.
args <- commandArgs(trailingOnly = TRUE)
values <- readBin(args[2], "double", file.size(args[2]) / 8)
s <- matrix(values, sqrt(length(values)))
rows <- as.numeric(args[3])
invisible(loadNamespace(if (args[1] == "glasso") "glasso" else "qgraph"))

search <- switch(args[1],
  glasso = function() {
    glasso::glasso(s, as.numeric(args[4]), thr = as.numeric(args[5]), penalize.diagonal = FALSE)$wi
  },
  EBICglasso = function() qgraph::EBICglasso(s, rows, verbose = FALSE),
  ggmModSelect = function() qgraph::ggmModSelect(s, rows, verbose = FALSE)$graph
)
# The quick one stands for a loop over resamples, so its first call is left out.
seconds <- Inf
for (run in seq_len(if (args[1] == "EBICglasso") 10 else 1)) {
  start <- Sys.time()
  found <- suppressWarnings(search())
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(as.vector(found), args[2])
cat(seconds)
