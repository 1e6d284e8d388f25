"""Whether a point is a minimum, decided from that point alone. It imports no step rule."""
