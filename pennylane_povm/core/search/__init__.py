"""`povm.minimize`: a search for the lowest energy, on top of estimates and their error bars."""
