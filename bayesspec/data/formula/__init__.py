"""Formulas: text to terms, and the arithmetic that a term may hold."""
