"""A stratified sample of clusters from a known population, with its jackknife's replicates."""

import numpy as np
import pandas as pd
from gaussian_cases import NAMES

STRATA, CLUSTERS, EACH = 2, 15, 10
# The second stratum is oversampled, and its variables are more strongly joined.
SHARES, CORRELATIONS = np.array([0.8, 0.2]), np.array([0.2, 0.7])
CHAINS = CORRELATIONS[:, None, None] ** abs(np.subtract.outer(range(5), range(5)))
POPULATION = np.tensordot(SHARES, CHAINS, 1)


def clustered(rng, shared=0.3):
    """The rows with their `stratum`, `cluster` and `weight`. A cluster has `shared` variance."""
    shape = STRATA, CLUSTERS, EACH, 5
    z = shared**0.5 * rng.standard_normal((*shape[:2], 1, 5))
    z = z + (1 - shared) ** 0.5 * rng.standard_normal(shape)
    x = np.einsum("hij,hcnj->hcni", np.linalg.cholesky(CHAINS), z).reshape(-1, 5)
    cluster = np.arange(len(x)) // EACH
    stratum = cluster // CLUSTERS
    weight = 1e4 * SHARES[stratum] * rng.uniform(0.7, 1.3, len(x))
    return pd.DataFrame(x, columns=NAMES).assign(stratum=stratum, cluster=cluster, weight=weight)


def jackknife(data):
    """Replicate weights that leave out each cluster in turn, and their scale."""
    left = np.arange(STRATA * CLUSTERS)[:, None]
    factors = np.where(data.stratum.to_numpy() == left // CLUSTERS, CLUSTERS / (CLUSTERS - 1), 1)
    factors *= data.cluster.to_numpy() != left
    return factors * data.weight.to_numpy(), (CLUSTERS - 1) / CLUSTERS
