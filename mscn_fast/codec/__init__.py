"""From signals to `.mscn` files and back. Importing this package does not import torch."""
