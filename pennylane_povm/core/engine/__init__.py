"""The session, the round loop, the sampler interface and the store of unfinished work."""
