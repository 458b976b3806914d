"""The orders in which a cube of (bands, y, x) can lie in memory or in a file.

Each lists the cube's axes, from the outermost to the innermost.
"""

BAND_AXIS = 0
Y_AXIS = 1
X_AXIS = 2

BSQ = (BAND_AXIS, Y_AXIS, X_AXIS)  # Band sequential.
BIL = (Y_AXIS, BAND_AXIS, X_AXIS)  # Band interleaved by line.
BIP = (Y_AXIS, X_AXIS, BAND_AXIS)  # Band interleaved by pixel.
