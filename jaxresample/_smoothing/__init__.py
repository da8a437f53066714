"""Paths through a filter's populations: lineages, backward sampling and particle Gibbs."""
