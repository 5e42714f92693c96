"""Carries out one call of `HopfieldNetwork.run`: directly, or as an operator in a graph."""
