"""Predictors and λ-controllers: mixed = λ g + (1 - λ) p."""
