"""The rule `refreshed`: a late true gradient, brought up to date."""
