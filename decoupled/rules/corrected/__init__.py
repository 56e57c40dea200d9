"""The rule `corrected`: a local head's gradient at once, corrected by what comes back later."""
