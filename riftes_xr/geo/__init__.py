"""View angles, collocation and gridding."""
