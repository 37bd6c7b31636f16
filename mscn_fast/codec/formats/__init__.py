"""The bytes of `.mscn` files and model files. Needs no torch."""
