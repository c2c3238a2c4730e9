"""Turn a PyMC model and its data into validated array functions. Start with `reading.py`."""
