"""Graphs as structure: triangulation, junction trees, cliques and prime parts."""
