"""Files -> signals. It never imports the encoder."""
