"""The public JAX layer: plans, `solve`, moments, densities, draws and batches."""
