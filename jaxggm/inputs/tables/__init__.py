"""Cases, counts, targets and start tables as users hand them over. `discrete` defines the words."""
