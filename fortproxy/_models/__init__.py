"""The model classes, which only wire the other folders together."""
