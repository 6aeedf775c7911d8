"""The forms that a `MaternField` can take. Each is a `Model`, and `models/matern.py` picks one."""
