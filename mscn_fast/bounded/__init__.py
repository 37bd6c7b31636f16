"""Arrays with a guaranteed largest error. Needs no torch. docs/bounded-format.md specifies the bytes."""
