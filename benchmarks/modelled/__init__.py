"""The parts of gpu_model.py."""
