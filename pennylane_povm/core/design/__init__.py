"""From the data so far to the settings of the next round."""
