"""Arrays in, arrays out: the physics and the network. The band is always the first axis."""
