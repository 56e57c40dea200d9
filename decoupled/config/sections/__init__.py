"""The sections of a config. docs/settings.md is made from them."""
