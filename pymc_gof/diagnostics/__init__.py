"""`check_model`: diagnostics, the attribution of causes, and impact. Start with `procedure.py`."""
