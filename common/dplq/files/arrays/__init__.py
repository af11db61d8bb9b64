"""Arrays in NumPy, MATLAB, Octave and Matrix Market files."""
