"""What users hand over, checked: graph forms, frames, covariances and numbers."""
