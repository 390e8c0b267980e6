"""Detector, process and state tomography, and the detector model built from them."""
