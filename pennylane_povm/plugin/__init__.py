"""The front that PennyLane sees: device, measurement process and estimate()."""
