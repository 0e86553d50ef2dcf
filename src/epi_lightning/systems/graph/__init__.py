"""Equations read once into a CasADi graph, which is integrated and differentiated. Private."""
