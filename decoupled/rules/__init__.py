"""Which gradient a group follows. `rule.py` is the interface, and `registry.py` names the rules."""
