"""The round loop: how many shots, with which POVM, and how much each round counts."""
